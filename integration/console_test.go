package integration

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const (
	consoleToken = "the-token-of-the-console"
	consoleSite  = "license_console /ops/console* {\ntoken " + consoleToken + "\n}\nreverse_proxy UPSTREAM"
)

func consoleSetup() setup { return consoleWith("quota 50 month") }

func consoleWith(options string) setup {
	return setup{site: "license {\nKEYSAT\nregistry {\nproduct demo\n}\ncost /10 10\n" + options + "\n}\n" + consoleSite}
}

func (g *gateway) console(token, body string, headers ...string) *reply {
	return g.do(g.request(http.MethodPost, "/ops/console", token, strings.NewReader(body), headers...))
}

// consoleAnswer makes a call that must succeed.
func consoleAnswer[Answer any](g *gateway, body string) (answer Answer) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.console(consoleToken, body).is(200).body), &answer))
	return answer
}

// consoleCreate makes a license with the given JSON fields.
func (g *gateway) consoleCreate(fields string) customers.NewKey {
	g.t.Helper()
	return consoleAnswer[customers.NewKey](g, `{"action":"create",`+fields+`}`)
}

// consoleAct makes a call on one license. fields is "", or starts with a comma.
func (g *gateway) consoleAct(action, id, fields string) *reply {
	g.t.Helper()
	return g.console(consoleToken, fmt.Sprintf(`{"action":%q,"license_id":%q%s}`, action, id, fields)).is(200)
}

type consoleOverview struct {
	Buckets []struct{ Counts map[string]int }
	Totals  *struct {
		Licenses   int
		Month      int `json:"active_this_month"`
		OutOfQuota int `json:"out_of_quota"`
		RunningLow int `json:"running_low"`
		Expiring   int
	}
	Fullest []consoleLine `json:"nearest_limit"`
	Low     []consoleLine `json:"running_low"`
	Soonest []consoleLine `json:"nearest_expiry"`
}

type consoleLine struct {
	ID                 string `json:"license_id"`
	Name, Meter, Quota string
	Share              float64
}

// consoleOverview waits for the first survey.
func (g *gateway) consoleOverview() (o consoleOverview) {
	g.t.Helper()
	eventually(g.t, "the licenses are counted", func() bool {
		o = consoleAnswer[consoleOverview](g, `{"action":"overview"}`)
		return o.Totals != nil
	})
	return o
}

func (o consoleOverview) requests(outcome string) (n int) {
	for _, b := range o.Buckets {
		n += b.Counts[outcome]
	}
	return n
}

func TestConsoleAPI(t *testing.T) {
	t.Parallel()
	g := start(t, consoleSetup())
	lic := issue()
	revoke := `{"action":"revoke","license_id":"` + lic.id + `"}`
	for _, token := range []string{"", consoleToken + "x", lic.key} {
		g.console(token, revoke).is(401)
	}
	g.consoleAct("license", lic.id, "").says(`"unused":true`, `"details":null`)
	g.get("/", lic.key).passes()
	g.get("/", "").is(401)

	g.console(consoleToken, `{"action":"license","license_id":"`+lic.key+`"}`).is(400)
	g.console(consoleToken, `{"action":"import"}`).is(400).says("choose one of")
	g.console(consoleToken, `{"action":"overview","range":"year"}`).is(400)
	g.console(consoleToken, `{"action":"set","license_id":"`+lic.id+`","shade":"red"}`).is(400).says("unknown field")
	g.console(consoleToken, `{"action":"list","find":"`+strings.Repeat("x", 128<<10)+`"}`).is(400).says("128 KiB")
	g.do(g.request(http.MethodDelete, "/ops/console", consoleToken, nil)).is(405)

	g.reload(setup{site: consoleSetup().site + "\nheader X-Reloaded yes"})
	equal(t, "allowed requests after a reload", g.consoleOverview().requests("allowed"), 1)

	g.console(consoleToken, revoke).is(200).says(`"revoked":true`, `"suspended":false`, `"unused":false`, `"used":{"default":1}`)
	g.get("/", lic.key).is(403)
	equal(t, "the origin is recorded", strings.Contains(g.cli("license", "revoke", "--list", "--address", g.admin()), "console"), true)
	g.keepsSecret(lic.key)
	equal(t, "mentions of the token in the log", g.log.count(consoleToken), 0)

	guesses := atOnce(2*bearer.Allowance, func(int) *reply { return g.console("a-wrong-token", revoke, "X-Forwarded-For: 192.0.2.1") })
	equal(t, "wrong tokens are slowed down", guesses[429] > 0, true)
}

func TestConsoleSessions(t *testing.T) {
	t.Parallel()
	g := start(t, consoleSetup())
	const signIn, ask = `{"action":"sign_in","path":"/ops/console","https":true}`, `{"action":"gateway"}`
	enter := func(token string) (cookie, tab string) {
		r := g.console(token, signIn).is(200)
		c := must(http.ParseSetCookie(r.header.Get("Set-Cookie")))
		equal(t, "the cookie's attributes", fmt.Sprint(c.Path, c.HttpOnly, c.Secure, c.SameSite == http.SameSiteStrictMode, c.MaxAge), "/ops/consoletrue true true 43200")
		var answer struct{ Tab string }
		check(t, json.Unmarshal([]byte(r.body), &answer))
		equal(t, "the session holds the token", strings.Contains(c.Value+answer.Tab, token), false)
		return "Cookie: " + c.Name + "=" + c.Value, "X-Console-Tab: " + answer.Tab
	}
	g.console(consoleToken, `{"action":"sign_in","path":"/a;b"}`).is(400).says("path")
	cookie, tab := enter(consoleToken)
	otherCookie, otherTab := enter(consoleToken)
	g.console("", ask, cookie, tab).is(200)
	g.console("", ask, cookie).is(401)
	g.console("", ask, tab).is(401)
	g.console("", ask, cookie, otherTab).is(401)
	g.console("", signIn, cookie, tab).is(400).says("takes the token")

	g.console("", `{"action":"sign_out","path":"/ops/console"}`, cookie, tab).is(200)
	g.restart()
	g.console("", ask, cookie, tab).is(401)
	g.console("", ask, otherCookie, otherTab).is(200)

	g.reload(setup{site: strings.Replace(consoleSetup().site, consoleToken, consoleToken+"-2", 1)})
	g.console("", ask, otherCookie, otherTab).is(401)
}

func TestConsoleCountsEachRequestOnce(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "route {\nlicense_console /ops/console* {\ntoken " + consoleToken + "\n}\nlicense {\nKEYSAT\n}\n" +
		"license {\nKEYSAT\nrequire /pro pro\npublic /open\n}\nlicense {\nKEYSAT\nmode observe\nrequire /next next\n}\nreverse_proxy UPSTREAM\n}"})
	key := issue().key
	for range 4 {
		g.get("/pro", key).denied(403, "FEATURE_DISABLED")
	}
	for _, path := range []string{"/", "/open", "/next"} {
		g.get(path, key).passes()
	}
	o := g.consoleOverview()
	for outcome, want := range map[string]int{"FEATURE_DISABLED": 4, "allowed": 2, "would_deny": 1, "public": 0} {
		equal(t, outcome, o.requests(outcome), want)
	}
	equal(t, "the metric still counts each block", g.metric(`tollgate_decisions_total{code="allowed"}`), 4+3+2+2)
}

func TestConsoleListsComeFromTheStore(t *testing.T) {
	t.Parallel()
	const many = 3000
	g := start(t, consoleSetup())
	soonest := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(time.Hour)})
	g.useEach(append(issueMany(many-3), soonest))
	spent, low := g.consoleCreate(`"name":"=Spent Ltd"`), g.consoleCreate(`"name":"Low Ltd","email":"low@example.com","labels":{"region":"eu"}`)
	g.allows(5, "/10", spent.Key).is(402)
	for range 4 {
		g.get("/10", low.Key).passes()
	}

	g.restart()
	o := g.consoleOverview()
	equal(t, "licenses, used this month, spent, low and expiring", fmt.Sprint(*o.Totals), fmt.Sprintf("{%d %d 1 1 1}", many, many))
	equal(t, "the fullest", o.Fullest[0], consoleLine{spent.LicenseID, "=Spent Ltd", "default", "50 per month", 1})
	equal(t, "running low", fmt.Sprint(o.Low), fmt.Sprint([]consoleLine{{low.LicenseID, "Low Ltd", "default", "50 per month", 0.8}}))
	equal(t, "the nearest expiry", o.Soonest[0].ID, soonest.id)
	equal(t, "the overview is small", len(g.console(consoleToken, `{"action":"overview"}`).body) < 16<<10, true)

	export := func(filters string) [][]string {
		file := g.console(consoleToken, `{"action":"export"`+filters+`}`).is(200).body
		return must(csv.NewReader(strings.NewReader(strings.TrimPrefix(file, "\uFEFF"))).ReadAll())
	}
	equal(t, "rows of the whole list", len(export("")), 1+many)
	rows := export(`,"used_over":80`)
	equal(t, "rows of the filtered list", len(rows), 3)
	equal(t, "a row", strings.Join(rows[1][:11], "|"), low.LicenseID+"|Low Ltd|low@example.com|active||||40|50|month|region=eu")
	equal(t, "a name that looks like a formula", rows[2][1], "'=Spent Ltd")

	g.reload(consoleWith("quota 500 month"))
	o = g.consoleOverview()
	equal(t, "an idle license after a reload", o.Fullest[0], consoleLine{spent.LicenseID, "=Spent Ltd", "default", "500 per month", 0.1})
	equal(t, "out of quota", o.Totals.OutOfQuota, 0)
	g.consoleAct("forget", spent.LicenseID, "")
	equal(t, "a forgotten name", g.consoleOverview().Fullest[0].Name, "")
}

func TestConsoleSearch(t *testing.T) {
	t.Parallel()
	g := start(t, consoleSetup())
	made := g.consoleCreate(`"name":"Example Freight","email":"ops@example.com","labels":{"crm":"A-17"}`)
	g.consoleCreate(`"name":"Sample Foods"`)
	seen, unseen, onlyRevoked := issue(), issue(), issue()
	g.get("/", seen.key).passes()
	g.consoleAct("revoke", onlyRevoked.id, "")
	for text, want := range map[string]string{
		made.Key: made.LicenseID, made.KeyID: made.LicenseID, "OPS@example.com": made.LicenseID, "freight": made.LicenseID,
		"crm=a-17": made.LicenseID, made.LicenseID[4:18]: made.LicenseID,
		seen.key: seen.id, unseen.key: unseen.id, onlyRevoked.id[:8]: onlyRevoked.id, unseen.id: "", "nobody@example.com": "",
		"Bearer " + made.Key: made.LicenseID, `"authorization: bearer ` + unseen.key + `"`: unseen.id, "X-License-Key: " + seen.key: seen.id,
		"<ops@example.com>": made.LicenseID, "mailto:ops@example.com?subject=Help": made.LicenseID, "ops@example.com.": made.LicenseID,
		`"Freight, Example" <mailto:ops@example.com>,`: made.LicenseID, "“" + made.LicenseID + "”.": made.LicenseID,
		"`" + made.KeyID + "`,": made.LicenseID, "(" + onlyRevoked.id + ").": onlyRevoked.id, `"..."`: "", "Bearer": "",
	} {
		got := ""
		for _, l := range consoleAnswer[customers.Page](g, fmt.Sprintf(`{"action":"list","count":true,"find":%q}`, text)).Licenses {
			got += l.ID
		}
		equal(t, "found by "+text, got, want)
	}
	g.keepsSecret(made.Key, seen.key, unseen.key)
}

func TestConsoleInAFleet(t *testing.T) {
	t.Parallel()
	s := consoleSetup()
	s.app = onRedis(redistest.Start(t).URL, "", "").app
	f, lic := startNodes(t, s), issue()
	for _, g := range f {
		g.get("/", lic.key).passes()
	}
	eventually(t, "one console has the use on all nodes", func() bool {
		return strings.Contains(f[0].console(consoleToken, `{"action":"license","license_id":"`+lic.id+`"}`).body, `"used":{"default":3}`)
	})
	eventually(t, "its health counts the nodes", func() bool {
		return strings.Contains(f[0].console(consoleToken, `{"action":"overview"}`).body, `"nodes":3`)
	})
	f[0].console(consoleToken, `{"action":"revoke","license_id":"`+lic.id+`"}`).is(200)
	f.comeToCode(lic.key, "LICENSE_REVOKED")
	f[1].console(consoleToken, `{"action":"restore","license_id":"`+lic.id+`"}`).is(200)
	f.comeToCode(lic.key, "")
}

func TestConsoleBehindTheDocumentedGuards(t *testing.T) {
	t.Parallel()
	_, recipe, _ := strings.Cut(string(must(os.ReadFile("../docs/console.md"))), "\troute {\n")
	recipe, _, _ = strings.Cut(recipe, "\n\t}\n")
	sso := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Cookie") != "sso=staff" {
			w.WriteHeader(http.StatusTeapot)
		}
	}))
	t.Cleanup(sso.Close)
	allowing := func(addresses string) setup {
		local := strings.NewReplacer("10.0.0.0/8", addresses, "localhost:9091", sso.Listener.Addr().String(), "{env.CONSOLE_TOKEN}", consoleToken)
		return setup{site: "route {\n" + local.Replace(recipe) + "\n}"}
	}
	const ask = `{"action":"gateway"}`
	g := start(t, allowing("127.0.0.1"))
	g.console(consoleToken, ask).is(http.StatusTeapot)
	g.console(consoleToken, ask, "Cookie: sso=staff").is(200).says(`"plans"`)
	g.console("", ask, "Cookie: sso=staff").is(401)
	g.reload(allowing("10.0.0.0/8"))
	g.console(consoleToken, ask, "Cookie: sso=staff").is(403)
}

// Caddy takes {file.NAME} in a site for a part of the request's path.
func TestATokenInAFileWithAPlainName(t *testing.T) {
	t.Parallel()
	g := prepare(t, consoleSetup())
	g.edit("Caddyfile", consoleToken, "{file.token}")
	g.fails("{file.token} is empty or cannot be read", "validate", "--config", "Caddyfile")
	g.write("token", consoleToken+"\n")
	g.run()
	const overview = `{"action":"overview","range":"day"}`
	g.console("{http.request.uri.path.file.token}", overview).is(401)
	g.console(consoleToken, overview).is(200)
}

func TestKeygenRevokesOnlyItsOwnLicenses(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{site: "license /a {\nKEYSAT\n}\nlicense /b {\n" + keygenBlock(kg, "") + "\n}\n" + consoleSite})
	lic := issue()
	g.get("/a", lic.key).passes()
	g.consoleAct("license", lic.id, "").says(`"last_denial":null`)
	g.get("/b", lic.key).denied(403, "INVALID_LICENSE")
	g.consoleAct("license", lic.id, "").says(`"state":"active","source":"keysat"`, "INVALID_LICENSE")
}
