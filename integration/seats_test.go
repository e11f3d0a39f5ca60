package integration

import (
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func headerSeats(options string) string {
	return "KEYSAT" + siteLine("") + "seats header X-User {\n" + options + "\n}\n"
}

func (g *gateway) as(user string) *reply { return g.get("/", "", "X-User: "+user) }

// A cookieClient is a client that keeps cookies and follows redirects.
type cookieClient struct {
	g      *gateway
	client *http.Client
}

func (g *gateway) newCookieClient() cookieClient {
	return cookieClient{g, &http.Client{Transport: g.client.Transport, Timeout: patience, Jar: must(cookiejar.New(nil))}}
}

func (v cookieClient) send(req *http.Request) *reply {
	req.Header.Set("User-Agent", "Mozilla/5.0 (Windows NT 10.0; rv:140.0) Gecko/20100101 Firefox/140.0")
	resp, err := v.client.Do(req)
	return v.g.read(req.Method+" "+req.URL.RequestURI(), resp, err)
}

// open is a person's request for a page, and fetch a script's.
func (v cookieClient) open(target string, headers ...string) *reply {
	return v.send(v.g.request(http.MethodGet, target, "", nil, append(headers, "Accept: text/html", "Upgrade-Insecure-Requests: 1")...))
}

func (v cookieClient) fetch(target string) *reply {
	return v.send(v.g.request(http.MethodGet, target, "", nil))
}

func TestSeatsAreExactThroughRestarts(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := setup{app: app, license: headerSeats("")}
		g := startWithSiteLicense(t, s, issue("seats=3").key)
		crowd := func() string {
			var seated [12]atomic.Int32
			atOnce(5*len(seated), func(i int) *reply {
				r := g.as(fmt.Sprint("user-", i/5, "@example.com"))
				if r.status == http.StatusOK {
					seated[i/5].Add(1)
				} else {
					r.denied(403, "SEAT_LIMIT_EXCEEDED").says("all 3 of")
				}
				return r
			})
			text := ""
			for i := range seated {
				text += fmt.Sprint(seated[i].Load())
			}
			return text
		}
		first := crowd()
		equal(t, "users whose five requests all passed", strings.ReplaceAll(first, "0", ""), "555")
		for _, disturb := range []func(){g.restart, func() { g.kill(); g.run() }, func() { g.reload(s) }} {
			disturb()
			equal(t, "who is seated", crowd(), first)
		}
		g.as(fmt.Sprint("USER-", strings.Index(first, "5"), "@example.com")).passes()
		g.get("/", "").denied(403, "SEAT_REQUIRED").says("X-User")
		g.get("/", "", "X-User: a", "X-User: b").denied(403, "SEAT_REQUIRED")
		g.keepsSecret("@example.com")
	})
}

func TestSeatsAreEachLicensesOwn(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nseats header X-User\nrequire /pro pro"})
	one, other, unlimited := issue("seats=1"), issue("seats=1"), issue()
	g.get("/pro", one.key, "X-User: denied").denied(403, "FEATURE_DISABLED")
	for _, lic := range []license{one, other} {
		g.get("/", lic.key, "X-User: "+lic.id).passes()
		g.get("/", lic.key, "X-User: b").denied(403, "SEAT_LIMIT_EXCEEDED").says("one seat")
	}
	for i := range 5 {
		g.get("/", unlimited.key, fmt.Sprint("X-User: ", i)).passes()
	}
	g.get("/", issue("seats=0").key, "X-User: a").denied(403, "SEAT_LIMIT_EXCEEDED").says("no seats")
	g.get("/", issue("seats=many").key, "X-User: a").denied(503, "VALIDATION_ERROR").says("seats")

	fresh := issue("seats=1")
	explain := func(user string) string {
		out, _, _ := g.try("license", "explain", "--address", g.admin(), "-H", "X-User: "+user, "http://"+g.address+"/", fresh.key)
		return out
	}
	equal(t, "explain takes no seat", strings.Contains(explain("a")+explain("b"), "SEAT_LIMIT"), false)
	g.get("/", fresh.key, "X-User: c").passes()
	equal(t, "explain sees a full license", strings.Contains(explain("a"), "SEAT_LIMIT_EXCEEDED"), true)
}

func TestARequestThatIsDeniedLaterKeepsNoSeat(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "route {\nlicense {\nKEYSAT\nseats header X-User\n}\nlicense {\nKEYSAT\nrequire /pro pro\n}\nreverse_proxy UPSTREAM\n}"})
	lic := issue("seats=1")
	g.get("/pro", lic.key, "X-User: a").denied(403, "FEATURE_DISABLED")
	g.get("/", lic.key, "X-User: b").passes()
	g.get("/pro", lic.key, "X-User: b").denied(403, "FEATURE_DISABLED")
	g.get("/", lic.key, "X-User: a").denied(403, "SEAT_LIMIT_EXCEEDED")
}

func TestAnIdleSeatIsFreedButNotOneWithAnOpenSocket(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: headerSeats("idle 2s")}, issue("seats=2").key)
	socket := g.socketWith("X-User: quiet")
	g.as("leaves").passes()
	eventually(t, "the idle seat is free", func() bool { return g.as("next").status == http.StatusOK })
	g.socketWith("X-User: next")
	g.as("another").denied(403, "SEAT_LIMIT_EXCEEDED")
	equal(t, "the socket is open", stillEchoes(t, socket), true)
}

func TestARenewalKeepsEveryoneSeated(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: headerSeats("named")}, issue("seats=2").key)
	socket := g.socketWith("X-User: a")
	g.as("b").passes()
	renewed := issue("seats=2")
	g.saveSiteLicense(renewed.key, renewed.id, "X-User: b")
	g.as("c").denied(403, "SEAT_LIMIT_EXCEEDED").says("administrator")
	equal(t, "the socket is open", stillEchoes(t, socket), true)

	g.terminate()
	g.write(siteFile, issue("seats=3").key)
	g.run()
	g.as("c").passes()
	g.as("d").denied(403, "SEAT_LIMIT_EXCEEDED")
	g.as("a").passes()
}

func TestSeatsAcrossAFleet(t *testing.T) {
	t.Parallel()
	server, lic := redistest.Start(t), issue("seats=4")
	f := startNodes(t, setup{app: onRedis(server.URL, "", "").app, license: "KEYSAT\nseats header X-User"})
	as := func(node, user int) *reply { return f[node].get("/", lic.key, fmt.Sprint("X-User: ", user)) }
	var seated, refused []int
	equal(t, "admitted", atOnce(30, func(i int) *reply { return as(i%3, i/3) })[200], 12)
	for user := range 10 {
		if as(0, user).status == http.StatusOK {
			seated = append(seated, user)
		} else {
			refused = append(refused, user)
		}
	}
	stay := func() {
		t.Helper()
		for i := range 3 * len(seated) {
			as(i%3, seated[i/3]).passes()
		}
	}

	server.Stop()
	stay()
	as(0, refused[0]).denied(503, "VALIDATION_ERROR")
	server.RestartEmpty()
	eventually(t, "the seats are back in Redis", func() bool {
		stay()
		return as(1, refused[0]).Error.Code == "SEAT_LIMIT_EXCEEDED"
	})
	f[2].restart()
	eventually(t, "a restarted node has them", func() bool {
		return strings.Count(f[2].cli("license", "seats", "list", "--address", f[2].admin(), lic.id), "seat_") >= 4
	})
	as(2, refused[0]).denied(403, "SEAT_LIMIT_EXCEEDED")
	stay()
}

// sessionApp has a login, a page that renews the session each time, and a way out.
func sessionApp(t *testing.T) string {
	var serial atomic.Int64
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/welcome":
			http.SetCookie(w, &http.Cookie{Name: "sid", Value: "the-same-for-all", Path: "/"})
		case "/login", "/renew", "/open/login":
			http.SetCookie(w, &http.Cookie{Name: "sid", Value: fmt.Sprint("session-", serial.Add(1)), Path: "/"})
		case "/logout", "/open/logout":
			http.SetCookie(w, &http.Cookie{Name: "sid", Value: "deleted", Path: "/", Expires: time.Unix(1, 0)})
		}
	}))
	t.Cleanup(app.Close)
	return "license {\nKEYSAT" + siteLine("") + "seats cookie sid\npublic /open/*\n}\nreverse_proxy " + app.Listener.Addr().String()
}

func TestSeatsByTheApplicationsSession(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{site: sessionApp(t)}, issue("seats=2").key)
	for range 5 { // a health check that is given a session each time
		g.get("/login", "").is(200)
	}
	first, third := g.newCookieClient(), g.newCookieClient()
	for _, target := range []string{"/", "/login", "/", "/login", "/"} {
		first.open(target).is(200)
	}
	// This client keeps no cookie but the application's.
	session := ""
	for range 7 {
		r := g.get("/renew", "", "Cookie: "+session).is(200)
		session = regexp.MustCompile(`sid=[^;]*`).FindString(strings.Join(r.header["Set-Cookie"], ";"))
	}
	third.fetch("/login").denied(403, "SEAT_LIMIT_EXCEEDED")
	g.get("/", "").denied(403, "SEAT_LIMIT_EXCEEDED")
	g.get("/", "", "Cookie: sid=made-up").denied(403, "SEAT_LIMIT_EXCEEDED")
	equal(t, "parallel renewals", atOnce(20, func(int) *reply { return first.fetch("/renew") })[200], 20)

	first.open("/logout").is(200)
	third.open("/login").is(200)
	third.open("/").is(200)
	first.fetch("/login").denied(403, "SEAT_LIMIT_EXCEEDED")
	g.get("/", "", "Cookie: "+session).is(200)
}

func TestSessionsThatBeginAlikeOrOnAPublicRoute(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{site: sessionApp(t)}, issue("seats=2").key)
	first, second, third := g.newCookieClient(), g.newCookieClient(), g.newCookieClient()
	for _, c := range []cookieClient{first, second, third} {
		c.open("/welcome").is(200)
	}
	first.open("/login").is(200)
	second.open("/login").is(200)
	third.open("/login").is(403)

	first.fetch("/open/logout").is(200)
	fourth := g.newCookieClient()
	for range 2 {
		fourth.fetch("/open/login").is(200)
		fourth.fetch("/api").is(200)
	}
	fourth.submit("sign_out", "1").is(200)
	fourth.fetch("/open/login").is(200)
	fourth.fetch("/api").is(200)
}

func TestSigningOutOnOneDeviceLeavesTheOtherAtWork(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{site: "route {\nrequest_header X-User ada\nlicense {\n" + headerSeats("") + "}\nreverse_proxy UPSTREAM\n}"}, issue("seats=1").key)
	phone := g.newCookieClient()
	phone.open("/").passes()
	laptop := g.socketWith("User-Agent: Mozilla/5.0")
	phone.submit("sign_out", "1").is(200)
	phone.fetch("/").denied(403, "SEAT_REQUIRED")
	eventually(t, "the laptop's socket has the seat", func() bool { return phone.fetch("/").status == http.StatusOK })
	equal(t, "the socket is open", stillEchoes(t, laptop), true)
}

func TestASocketWithNoSessionEndsWhenAllSeatsAreTaken(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: "KEYSAT" + siteLine("") + "seats cookie sid"}, issue("seats=1").key)
	socket := g.socketWith()
	g.get("/", "", "Cookie: sid=a").passes()
	eventually(t, "the socket is cut", func() bool { return !stillEchoes(t, socket) })
}

func TestAPublicPageGivesItsScriptsASeat(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: "KEYSAT" + siteLine("") + "seats browser\npublic /"}, issue("seats=1").key)
	c := g.newCookieClient()
	for range 2 {
		c.fetch("/api").denied(403, "SEAT_REQUIRED")
		c.open("/").passes()
		c.fetch("/api").passes()
		c.submit("sign_out", "1").is(200)
	}
}

func TestASeatedRequestCostsNoWrite(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	g := startWithSiteLicense(t, setup{app: onRedis(server.URL, "", "").app, site: sessionApp(t)}, issue("seats=1").key)
	v := g.newCookieClient()
	v.open("/login").is(200)
	v.open("/").is(200)
	changes := func() int64 {
		keys := must(server.Client.Keys(t.Context(), "*changes1*seats*").Result())
		equal(t, "streams of changes", len(keys), 1)
		return must(server.Client.XLen(t.Context(), keys[0]).Result())
	}
	before := changes()
	for range 300 {
		v.fetch("/renew").is(200)
	}
	if writes := changes() - before; writes > 2 { // the last use is stored once a minute, under two keys
		t.Errorf("300 requests have cost %d writes of seats", writes)
	}
}

func TestObservedSeatsDenyNobody(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: headerSeats("") + "mode observe"}, issue("seats=1").key)
	g.as("a").passes()
	g.as("b").passes()
	eventually(t, "the log has the denial", func() bool { return g.log.has("SEAT_LIMIT_EXCEEDED") })
}
