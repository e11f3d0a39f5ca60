package integration

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const (
	installToken = "the-token-of-this-site"
	tokenLine    = "install_token " + installToken + "\n"
	keyPagePath  = "/.license/key"
)

// postForm returns a post of fields, which are names and values in turn.
func (g *gateway) postForm(fields ...string) *http.Request {
	values := url.Values{}
	for i := 0; i < len(fields); i += 2 {
		values.Add(fields[i], fields[i+1])
	}
	return g.request(http.MethodPost, keyPagePath, "", strings.NewReader(values.Encode()), "Content-Type: application/x-www-form-urlencoded")
}

// install is how a script installs a license.
func (g *gateway) install(key string, more ...string) *reply {
	return g.do(g.postForm(append(more, "token", installToken, "key", key)...))
}

// submit posts a form as a person does.
func (c cookieClient) submit(fields ...string) *reply {
	req := c.g.postForm(fields...)
	req.Header.Set("Accept", "text/html")
	return c.send(req)
}

func (r *reply) shows(texts ...string) *reply {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.body, text) {
			_, page, _ := strings.Cut(r.body, "</head>")
			r.t.Errorf("%s: got %d without %q:\n%s", r.about, r.status, text, page)
		}
	}
	return r
}

func (r *reply) field(name string) string {
	r.t.Helper()
	found := regexp.MustCompile(`name="` + name + `" value="([^"]*)"`).FindStringSubmatch(r.body)
	if found == nil {
		r.t.Fatalf("%s: no field %s in %s", r.about, name, r.body)
	}
	return found[1]
}

func (g *gateway) savedSiteLicense() string {
	text, _ := os.ReadFile(filepath.Join(g.dir, siteFile)) // it may be missing
	return strings.TrimSpace(string(text))
}

func TestABadOrLesserKeyNeverReplacesAGoodOne(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	g := start(t, setup{license: "KEYSAT\nplan small {\nquota 10 day\n}" + siteLine(tokenLine+"grace 7d") + "seats header X-User"})
	good := expiringIn(100*day, "pro", "seats=5")
	g.do(g.postForm("key", good.key)).denied(403, "BAD_REQUEST").says("install token")
	g.do(g.postForm("token", "not-the-token-of-this-site", "key", good.key)).denied(403, "BAD_REQUEST")
	equal(t, "the file", g.savedSiteLicense(), "")
	g.install("Dear customer,\r\n\r\nLicense key: " + good.key + "\r\n\r\nRegards").is(303)
	equal(t, "id, at once", g.as("a").passes().Header.Get("X-License-Id"), good.id)

	revoked := issue("pro")
	g.revoke(revoked.id)
	for key, code := range map[string]string{
		good.key[:90]: "INVALID_LICENSE", "thank you": "INVALID_LICENSE", expiringIn(-8*day, "pro").key: "LICENSE_EXPIRED", revoked.key: "LICENSE_REVOKED",
		issueWith(ed25519.NewKeyFromSeed(make([]byte, 32)), keysat.Terms{}).key: "INVALID_LICENSE",
		issueWith(issuerKey, keysat.Terms{Product: uuid.New()}).key:             "INVALID_LICENSE",
	} {
		g.install(key, "replace", "yes").denied(403, code)
	}
	lesser := expiringIn(200*day, "pro", "seats=4")
	for key, loss := range map[string]string{
		lesser.key: "seats is 4", expiringIn(99*day, "pro").key: "It ends on", expiringIn(-day, "pro").key: "It ends on", issue().key: "not include: pro",
		issue("pro", "small").key: "quota of 10", issueWith(issuerKey, keysat.Terms{Trial: true, Entitlements: []string{"pro"}}).key: "trial",
	} {
		g.install(key).denied(409, "BAD_REQUEST").says(loss)
	}
	equal(t, "the file", g.savedSiteLicense(), good.key)

	admin := g.newCookieClient()
	asked := admin.submit("token", installToken, "key", lesser.key).is(409).shows("gives less", "seats is 4")
	equal(t, "the page holds the key", strings.Contains(asked.body, lesser.key[10:40]), false)
	g.newCookieClient().submit("held", asked.field("held")).is(403)
	admin.submit("held", asked.field("held")).is(200).shows("The license is installed", lesser.id, "1 of 4 in use")
	equal(t, "the old file", string(must(os.ReadFile(filepath.Join(g.dir, siteFile+".previous")))), good.key+"\n")
	equal(t, "mode", must(os.Stat(filepath.Join(g.dir, siteFile))).Mode().Perm(), 0o600)
	g.restart()
	equal(t, "id", g.as("a").passes().Header.Get("X-License-Id"), lesser.id)
	equal(t, "audit entries", strings.Count(g.cli("license", "audit", "--address", g.admin()), "site_install"), 2)

	for _, name := range []string{siteFile, siteFile + ".previous", "Caddyfile", "caddy/autosave.json"} {
		_ = os.Remove(filepath.Join(g.dir, name)) // where the operator has put them
	}
	g.keepsSecret(good.key, lesser.key, installToken)
}

func TestOnlyTheAdministratorSeesAndFreesSeats(t *testing.T) {
	t.Parallel()
	s := setup{license: "KEYSAT" + siteLine(tokenLine) + "seats header X-User {\nnamed\n}"}
	lic := issue("seats=1")
	g := startWithSiteLicense(t, s, lic.key)
	socket := g.socketWith("X-User: <b>ada</b>")
	admin, staff := g.newCookieClient(), g.newCookieClient()
	page := staff.open(keyPagePath).is(200).shows("is licensed", "Install token").body
	equal(t, "staff see a user or the id", strings.Contains(page, "ada") || strings.Contains(page, lic.id), false)

	seat := admin.submit("token", installToken).is(200).shows("1 of 1 in use", "&lt;b&gt;ada").field("free")
	staff.submit("free", seat).is(403)
	staff.submit("report", "1").is(403)
	foreign := g.postForm("free", seat)
	foreign.Header.Set("Origin", "http://elsewhere.example")
	admin.send(foreign).is(403)
	g.as("bob").denied(403, "SEAT_LIMIT_EXCEEDED")
	admin.submit("free", seat).is(200).shows("0 of 1 in use")
	eventually(t, "the socket is cut", func() bool { return !stillEchoes(t, socket) })
	g.as("bob").passes()

	report := admin.submit("report", "1").is(200)
	equal(t, "a download", strings.HasPrefix(report.header.Get("Content-Disposition"), "attachment"), true)
	g.write("report.json", report.body)
	equal(t, "the report", strings.Contains(g.cli("license", "inspect", "report.json"), lic.id), true)

	s.license = strings.Replace(s.license, installToken, "another-token-altogether", 1)
	g.reload(s)
	admin.submit("report", "1").is(403)
	statuses := atOnce(15, func(i int) *reply { return g.do(g.postForm("token", fmt.Sprint("guess-", i))) })
	equal(t, "guesses that are slowed down", statuses[429] >= 4, true)
}

func TestUploadingAKeygenFile(t *testing.T) {
	t.Parallel()
	const key = "AAAAA1-BBBBB2-CCCCC3-DDDDD4-V3"
	s, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
	g := start(t, setup{license: offlineBlock(s, product, "") + siteLine(tokenLine)})
	upload := func(id, pasted string) *reply {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		check(t, form.WriteField("token", installToken))
		check(t, form.WriteField("key", pasted))
		must(fmt.Fprint(must(form.CreateFormFile("file", "site.lic")), "\ufeff", s.File(keygentest.File{ID: id, Key: key, Product: product, Encrypt: true})))
		check(t, form.Close())
		return g.do(g.request(http.MethodPost, keyPagePath, "", &body, "Content-Type: "+form.FormDataContentType()))
	}
	upload("first", "").denied(403, "INVALID_LICENSE").says("encrypted")
	upload("first", "AAAAA1-BBBBB2-CCCCC3-DDDDD5-V3").denied(403, "INVALID_LICENSE").says("another key")
	upload("first", key).is(303)
	upload("again", "").is(303)
	upload("renewed", "Here is your renewal for invoice INV-2027-000123.").is(303)
	g.restart()
	equal(t, "id", g.get("/", "").passes().Header.Get("X-License-Id"), "renewed")
}

func TestOfAnOldKeyAndANewOneTheNewOneCounts(t *testing.T) {
	t.Parallel()
	old, renewed, later := expiringIn(time.Hour), expiringIn(2*time.Hour), expiringIn(3*time.Hour)
	g := startWithSiteLicense(t, setup{license: "KEYSAT" + siteLine(tokenLine)}, old.key)
	admin := g.newCookieClient()
	admin.submit("token", installToken, "key", old.key).shows("installed already")
	admin.submit("key", "Your key "+old.key+" ends soon. Here is the renewal: "+renewed.key).shows("The license is installed", renewed.id)
	g.saveSiteLicense(renewed.key+"\n"+later.key+"\n"+old.key+"\n", later.id)
	g.restart()
	eventually(t, "the best key is in effect", func() bool { return strings.Contains(g.get("/", "").body, later.id) })
}

func TestATokenWithConditionsIsALesserLicense(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: biscuitBlock("") + siteLine(tokenLine)}, mint())
	g.install(narrow(mint(), "GET /search")).denied(409, "BAD_REQUEST").says("conditions")
	g.install(mint()).is(303)
	g.get("/", "").passes()
}

func TestALicenseThatCannotBeSavedIsNotInstalled(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nsite_license Caddyfile/license.key {\n" + tokenLine + "}"})
	g.install(issue().key).denied(503, "VALIDATION_ERROR").says("could not save")
	g.get("/", "").denied(401, "MISSING_LICENSE")
}

func TestAnInstallationReachesTheFleet(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := setup{app: onRedis(server.URL, "", "").app, license: "KEYSAT" + siteLine(tokenLine)}
	f := startNodes(t, s)
	first, second, byHand := issue(), issue(), issue()
	serves := func(g *gateway, lic license) {
		t.Helper()
		eventually(t, "the node has the license", func() bool { return strings.Contains(g.get("/", "").body, lic.id) })
		equal(t, "its file", g.savedSiteLicense(), lic.key)
	}
	f[0].install(first.key).is(303)
	serves(f[1], first)
	serves(f[2], first)
	f[2].terminate()
	f[1].install(second.key).is(303)
	f[2].run()
	serves(f[0], second)
	serves(f[2], second)
	f[2].terminate()
	f[2].write(siteFile, byHand.key)
	check(t, os.Chtimes(filepath.Join(f[2].dir, siteFile), time.Time{}, time.Now().Add(-time.Hour))) // as after mv
	f[2].run()
	eventually(t, "the node has checked its file", func() bool {
		return strings.Contains(f[2].cli("license", "status", "--address", f[2].admin()), byHand.id)
	})
	serves(f[2], byHand)
	for _, outdated := range []license{expiringIn(-time.Hour), expiringIn(time.Hour)} {
		serves(startWithSiteLicense(t, s, outdated.key), second)
	}
	for _, name := range must(server.Client.Keys(t.Context(), "*items1*site-licenses*").Result()) {
		equal(t, "Redis has the key", strings.Contains(fmt.Sprint(server.Client.HGetAll(t.Context(), name).Val()), second.key), false)
	}
}

func TestTheNoticeIsShownOnceAndOnlyToAPerson(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: "KEYSAT\nquota 100 day" + siteLine("warn 30d\ngrace 7d\ncontact \"<IT> desk\"")}, expiringIn(10*24*time.Hour).key)
	person, colleague := g.newCookieClient(), g.newCookieClient()
	person.fetch("/api").passes()
	person.send(g.request(http.MethodPost, "/form", "", strings.NewReader("a=b"), "Accept: text/html")).passes()
	person.send(g.request(http.MethodGet, "/part", "", nil, "Accept: text/html")).passes()
	person.open("/frame", "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: iframe").passes()
	before := g.upstream.calls.Load()
	notice := person.open("/a?b=c").is(200).has("Cache-Control", "no-store").shows("ends soon", "Ask &lt;IT&gt; desk", `href="/a?b=c"`)
	equal(t, "calls", g.upstream.calls.Load(), before)
	equal(t, "the cookie lasts a day", strings.Contains(notice.header.Get("Set-Cookie"), "Max-Age=86400"), true)
	g.restart()
	equal(t, "the notice was free", person.open("/a?b=c").has("X-Ratelimit-Remaining", "95").passes().Header.Get("X-License-Notice"), "expiring")

	colleague.open("/").shows("ends soon")
	colleague.open("/").passes()
	// This one looks like the colleague until it shows that it keeps cookies.
	third := g.newCookieClient()
	third.open("/").passes()
	third.open("/").shows("ends soon")
	third.open("/").passes()
	for _, cookie := range []string{"X-No: cookie", "Cookie: fixed=by-hand"} {
		g.get("/", "", "Accept: text/html", cookie).shows("ends soon")
		g.get("/", "", "Accept: text/html", cookie).passes()
	}

	g.saveSiteLicense(expiringIn(-time.Hour).key, `"grace"`)
	g.get("/", "", "Accept: text/html", "User-Agent: another").shows("has ended", "the application stops on")
}

func TestSeatsByBrowser(t *testing.T) {
	t.Parallel()
	g := startWithSiteLicense(t, setup{license: "KEYSAT\non_deny error" + siteLine("") + "seats browser"}, issue("seats=2").key)
	forgetful := g.newCookieClient()
	forgetful.client.Jar = nil
	for range 3 {
		g.newCookieClient().fetch("/health").is(403)
		forgetful.open("/").is(403).shows("keep cookies")
	}
	first, second, third := g.newCookieClient(), g.newCookieClient(), g.newCookieClient()
	equal(t, "tabs that open at once", atOnce(2, func(int) *reply { return first.open("/") })[200], 2)
	equal(t, "target", second.open("/a%2Fb?c=d&e").passes().Target, "/a%2Fb?c=d&e")
	third.open("/").is(403)
	g.restart()
	third.open("/").is(403)
	equal(t, "parallel requests", atOnce(20, func(int) *reply { return first.fetch("/") })[200], 20)

	second.submit("sign_out", "1", "return", "/").is(200).shows("signed out")
	second.fetch("/").is(403)
	third.open("/").passes()
	second.open("/").is(403)
}

func TestSeatsWithAKeyInTheBrowser(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT\nfrom cookie lic\nseats browser"}), issue("seats=1")
	first, second := g.newCookieClient(), g.newCookieClient()
	first.open("/").is(401)
	first.submit("key", lic.key, "return", "/").passes()
	second.submit("key", lic.key, "return", "/").is(403).shows("All seats are in use")
	first.submit("sign_out", "1").is(401)
	second.open("/").passes()
}

func TestSiteMailThatIsPastedTwiceKeepsItsNewKey(t *testing.T) {
	t.Parallel()
	old, renewal := monthLongKey(2*time.Hour), monthLongKey(time.Hour)
	g := start(t, setup{license: "KEYSAT" + siteLine(tokenLine)})
	g.install(old.key).is(303)
	for range 2 {
		g.install(renewal.key+"\n> "+old.key, "replace", "yes").is(303)
		equal(t, "the file", strings.TrimSpace(string(must(os.ReadFile(filepath.Join(g.dir, siteFile))))), renewal.key)
	}
}

func TestSiteFileIsChosenFromAgain(t *testing.T) {
	t.Parallel()
	plain, pro := issue(), issue("pro")
	g := prepare(t, setup{license: "KEYSAT" + siteLine("")})
	g.write(siteFile, plain.key+"\n"+pro.key)
	g.run()
	served := func(lic license) func() bool {
		return func() bool {
			return g.get("/", "").status == 200 && g.upstream.last.Load().Header.Get("X-License-Id") == lic.id
		}
	}
	eventually(t, "the better key is served", served(pro))
	g.cli(g.manage("revoke", pro.id)...)
	eventually(t, "the other key is served", served(plain))
}

func TestSiteLicenseOutlastsABadFileAndASuspension(t *testing.T) {
	t.Parallel()
	lic := issue()
	g := prepare(t, setup{license: "KEYSAT" + siteLine("")})
	g.write(siteFile, lic.key)
	g.run()
	g.get("/", "").passes()
	statusHas := func(text string) {
		eventually(t, "the status has "+text, func() bool { return strings.Contains(g.cli(g.manage("status", "--format", "json")...), text) })
	}
	g.write(siteFile, "junk")
	statusHas("file_error")
	g.cli(g.manage("suspend", lic.id)...)
	statusHas(`"LICENSE_SUSPENDED"`)
	g.cli(g.manage("resume", lic.id)...)
	g.get("/", "").passes()
}
