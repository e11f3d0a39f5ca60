package integration

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// creditJSON runs `license credit`.
func creditJSON[T customers.Credited | customers.Withdrawn | customers.Statement](g *gateway, args ...string) (out T) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage(append([]string{"credit", "--format", "json"}, args...)...)...)), &out))
	return out
}

// reports runs a license command that must succeed, and looks for texts in its two outputs, with runs of space as one.
func (g *gateway) reports(args []string, texts ...string) {
	g.t.Helper()
	stdout, stderr, err := g.try(g.manage(args...)...)
	all := strings.Join(strings.Fields(stdout+stderr), " ")
	for _, text := range texts {
		if err != nil || !strings.Contains(all, text) {
			g.t.Errorf("license %v: got %v, want it to say %q:\n%s%s", args, err, text, stdout, stderr)
		}
	}
}

// csvColumns runs a license command, and returns the named columns of its rows, as in "a|b; c|d".
func (g *gateway) csvColumns(columns string, args ...string) string {
	g.t.Helper()
	rows := must(csv.NewReader(strings.NewReader(g.cli(g.manage(append(args, "--format", "csv")...)...))).ReadAll())
	var lines []string
	for _, row := range rows[1:] {
		byName := map[string]string{}
		for i, name := range rows[0] {
			byName[name] = row[i]
		}
		var cells []string
		for name := range strings.FieldsSeq(columns) {
			cells = append(cells, byName[name])
		}
		lines = append(lines, strings.Join(cells, "|"))
	}
	return strings.Join(lines, "; ")
}

func TestCreditCommand(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, global: logEvents, license: ownKeys + "quota 2 month"})
		k := vendor{g}.create("")
		id := k.LicenseID
		g.reports([]string{"credit", id}, "has never had credits")
		first := creditJSON[customers.Credited](g, id[:8], "3", "--ref", "=order/1 ..", "--expires", "30d")
		equal(t, "the first grant", fmt.Sprint(first.LicenseID, first.Added, first.Credits, first.Ref, first.Warnings), fmt.Sprint(id, true, 3, "=order/1 ..", []string{}))
		g.reports([]string{"credit", id, "3", "--ref", first.Ref}, "nothing added", "until "+first.ExpiresAt.Format(time.RFC3339), "3 left in all")
		g.fails("--ref: a grant with that ref has other units", g.manage("credit", id, "4", "--ref", first.Ref)...)
		second := creditJSON[customers.Credited](g, id, "1_000")
		equal(t, "the credits", second.Credits, 1003)

		for range 7 {
			g.get("/", k.Key).passes()
		}
		g.reports([]string{"show", id}, "7 of 2 used per month (5 from credits), 0 left", "this month 7 used (5 from credits)", "credits 998 left")
		equal(t, "the list", g.csvColumns("credits", "list"), "998")
		g.reports([]string{"credit", id, "--withdraw", second.Ref}, "withdrew 998 of the 1000 credits", "0 left in all")
		equal(t, "a second withdrawal changes something", creditJSON[customers.Withdrawn](g, id, "--withdraw", second.Ref).Changed, false)
		g.reports([]string{"credit", id, "1000", "--ref", second.Ref}, "nothing added", "has been withdrawn")
		g.get("/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")

		brief := creditJSON[customers.Credited](g, id, "9", "--ref", "brief", "--expires", "2s")
		eventually(t, "a grant expires", func() bool { return vendor{g}.show(id).Credits == 0 })
		g.reports([]string{"credit", id, "9", "--ref", "brief", "--expires", brief.ExpiresAt.Format(time.RFC3339)}, "nothing added")
		g.reports([]string{"credit", id, "--withdraw", "brief"}, "has expired")
		equal(t, "the totals", creditJSON[customers.Statement](g, id).Balance, customers.Balance{Granted: 1012, Spent: 5, Expired: 9, Withdrawn: 998})
		g.reports([]string{"credit", id}, "never 1000 2 0 998 0", "(total) 1012 5 9 998 0")
		equal(t, "the statement", g.csvColumns("ref granted spent expired withdrawn left", "credit", id),
			"'=order/1 ..|3|3|0|0|0; "+second.Ref+"|1000|2|0|998|0; brief|9|0|9|0|0")

		entries := g.audited("--kind", "credit", "--kind", "withdraw")
		equal(t, "the audit log", auditKinds(entries), "credit credit withdraw credit")
		equal(t, "an entry", entries[1].Detail, fmt.Sprintf("meter=default ref=%q units=1000", second.Ref))
		eventually(t, "each change raises one event", func() bool { return nodes{g}.emitted("license_changed", `"changed":["credits"]`, id) == 4 })
	})
}

func TestCreditCommandRefusesAndWarns(t *testing.T) {
	t.Parallel()
	onEachStore(t, creditRefusalsAndWarnings)
}

func creditRefusalsAndWarnings(t *testing.T, app string) {
	block := func(path, options string) string {
		return "license " + path + " {\nKEYSAT\n" + ownKeys + options + "\n}\n"
	}
	g := start(t, setup{app: app, site: block("/a", "meter calls") + block("/b", "meter pages\nplan pro {\nquota 5 month\n}") + "reverse_proxy UPSTREAM"})
	v := vendor{g}
	const imported = "an-imported-key"
	k, pro := v.create(`"quota":"1 month"`), v.create(`"entitlements":["pro"],"key":"`+imported+`"`)
	for reason, args := range map[string][]string{
		"can be negative; to take credits back, use --withdraw": {"-1_000"},
		"from 1 to 10^15":                        {"0"},
		"units: want a whole number":             {"1_000_000_000_000_001"},
		"--ref is empty":                         {"5", "--ref", ""},
		"129 bytes":                              {"5", "--ref", strings.Repeat("x", 129)},
		"--ref: that is a license key":           {"5", "--ref", k.Key},
		"a ref is stored in the clear":           {"5", "--ref", "for " + imported},
		"--expires: that time has passed":        {"5", "--expires", "2020-01-01"},
		"--expires: not a date":                  {"5", "--expires", "soon"},
		"--meter: name the one":                  {"5"},
		"has that meter; choose calls, pages":    {"5", "--meter", "default"},
		"the units to add are missing":           {"--ref", "a"},
		"give it no units":                       {"5", "--withdraw", "a"},
		"--withdraw: the license has no grant w": {"--withdraw", "a"},
	} {
		g.fails(reason, g.manage(append([]string{"credit", k.LicenseID}, args...)...)...)
	}
	v.on(k.LicenseID, "credit", `"units":-5`).is(400).says("withdraw")
	v.on(k.LicenseID, "credit", `"units":5,"meter":"calls","ref":"`+issue().key+`"`).is(400).says("license key")
	equal(t, "grants after all refusals", len(g.audited("--kind", "credit")), 0)

	equal(t, "the meter with the quota", creditJSON[customers.Credited](g, pro.LicenseID, "5", "--ref", "a").Meter, "pages")
	g.fails("is on the meter pages", g.manage("credit", pro.LicenseID, "5", "--ref", "a", "--meter", "calls")...)
	g.reports([]string{"credit", pro.LicenseID, "7", "--meter", "calls"}, "12 left in all", "no effect, since the license has no quota on the meter calls")

	unseen := issue("pro")
	g.fails("no license here has that id", g.manage("credit", unseen.id)...)
	g.reports([]string{"credit", unseen.id, "4", "--meter", "pages"}, "added 4 credits", "check the id")
	equal(t, "the list", v.list(`"find":"`+unseen.id+`"`), unseen.id)
	equal(t, "credits before the first request", v.show(unseen.id).Credits, 4)
	g.allows(9, "/b", unseen.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	equal(t, "the plan after the first request", v.show(unseen.id).Plan, "pro")
	g.get("/a", unseen.key).passes()
	equal(t, "usage with and without a limit", v.show(unseen.id).Used, 10)
	g.keepsSecret(k.Key, imported)
}

func TestARefAddsOnceInAFleet(t *testing.T) {
	t.Parallel()
	redis, ctx := redistest.Start(t), t.Context()
	s := sellingOn(redis.URL)
	s.site = "license /a {\n" + ownKeys + "meter a\n}\nlicense /b {\n" + ownKeys + "meter b\n}\nreverse_proxy UPSTREAM"
	f := nodes{start(t, s), start(t, s)}
	id := vendor{f[0]}.create(`"quota":"0 month"`).LicenseID
	var added atomic.Int64
	statuses := atOnce(12, func(i int) *reply {
		r := vendor{f[i%2]}.on(id, "credit", fmt.Sprintf(`"units":5,"ref":"once","meter":"%c"`, "ab"[i/6]))
		added.Add(int64(strings.Count(r.body, `"added":true`)))
		return r
	})
	equal(t, "the answers", fmt.Sprint(statuses), "map[200:6 409:6]")
	equal(t, "answers that say added", added.Load(), 1)
	equal(t, "the credits", vendor{f[1]}.show(id).Credits, 5)
	equal(t, "entries in both logs", len(f[0].audited("--kind", "credit"))+len(f[1].audited("--kind", "credit")), 1)

	g := f[0]
	const heartbeats = "tollgate:nodes:{fleet}"
	_, secretMAC, _ := strings.Cut(redis.Client.HVals(ctx, heartbeats).Val()[0], " ")
	check(t, redis.Client.HSet(ctx, heartbeats, "older", fmt.Sprint(time.Now().Add(time.Hour).Unix(), " ", secretMAC)).Err())
	vendor{g}.on(id, "credit", `"units":5,"meter":"a"`).is(503).says("older release", "nothing was changed")
	check(t, redis.Client.HDel(ctx, heartbeats, "older").Err())
	equal(t, "the credits with an older node gone", creditJSON[customers.Credited](g, id, "5", "--meter", "a").Credits, 10)

	redis.Stop()
	g.fails("nothing was changed", g.manage("credit", id, "5", "--meter", "a")...)
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer silent.Close()
	g.fails("run the command again with --ref grant_", "license", "credit", id, "5", "--address", silent.URL)
}

func TestAGrantWhoseReplyIsLostIsAddedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	network := redistest.Start(t).Proxy()
	g := start(t, sellingOn(network.URL))
	v := vendor{g}
	id := v.create("").LicenseID
	v.on(id, "credit", `"units":1`).is(200) // Redis now has the script, so the next write runs
	const grant = `"units":5,"ref":"a-payment"`
	network.LoseReply("a-payment")
	if r := v.on(id, "credit", grant); r.status != http.StatusOK { // the write may be repeated in time
		r.is(503).says("may or may not have been added", `with the ref \"a-payment\"`)
	}
	equal(t, "lost replies", network.Lost(), 1)
	eventually(t, "a repeat succeeds", func() bool { return v.on(id, "credit", grant).status == http.StatusOK })
	v.on(id, "credit", grant).is(200).says(`"added":false`, `"credits":6`)
	equal(t, "the audit log", auditKinds(g.audited("--kind", "credit")), "credit credit")
}

func TestCreditsThroughTheAPI(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, site: "license {\n" + ownKeys + "}\nlicense_api /manage/* " + apiTokens + "reverse_proxy UPSTREAM"})
		k := g.api("POST /v1/licenses", `{"quota":"1 month overage 2","email":"ann@example.com"}`).newKey()
		at := " /v1/licenses/" + k.LicenseID
		const odd = `"ref":"../a%2F?b#c \"d\" 請求"`
		g.api("POST"+at+"/credits", `{"units":2}`, apiOrder).is(200).says(`"added":true`, `"credits":2`)
		g.kill()
		g.run()
		g.api("POST"+at+"/credits", `{"units":2}`, apiOrder).is(200).has("Idempotent-Replayed", "true").says(`"added":false`, `"credits":2`)
		g.api("POST"+at+"/credits", `{"units":3}`, apiOrder).denied(422, "IDEMPOTENCY_KEY_REUSED")
		g.api("POST"+at+"/credits", `{"units":"1_000","expires_at":"2099-01-01","meter":"default",`+odd+`}`).is(200).says(odd, `"expires_at":"2099-01-01T23:59:59Z"`)
		g.api("POST"+at+"/credits", `{"units":9,`+odd+`}`).denied(409, "CONFLICT")
		g.api("POST"+at+"/credits", `{"units":9,"ref":""}`).denied(400, "BAD_REQUEST")
		g.api("POST"+at+"/credits", `{}`).denied(400, "BAD_REQUEST").says("units")
		g.api("POST /v1/licenses/nobody/credits", `{"units":9}`).denied(404, "NOT_FOUND")
		g.api("POST"+at+"/credits/withdraw", `{"ref":"none"}`).denied(404, "NOT_FOUND")
		g.api("POST"+at+"/credits/withdraw", "{"+odd+"}").is(200).says(`"changed":true`, `"withdrawn":1000`, `"credits":2`)
		g.api("GET /v1/licenses", "").says(`"credits":2,"own_terms"`, `"overage_limit":2`)

		g.allows(5, "/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
		path := "/manage/v1/licenses/" + k.LicenseID
		g.get(path+"/credits", apiReadToken).is(200).says(`"credits":0,"granted":1002,"spent":2,"expired":0,"withdrawn":1000,"left":0`)
		g.do(g.request(http.MethodPost, path+"/credits", apiReadToken, strings.NewReader(`{"units":9}`))).denied(403, "FORBIDDEN")
		g.api("GET"+at, "").says(`"used":5,"from_credit":2,"overage":2`)
		g.api("GET"+at+"/usage?by=day", "").says(`"used":5`, `"from_credit":2,"overage":2,"plan":"","email":"ann@example.com"`)
	})
}

func TestOverageInARecord(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, license: ownKeys})
		key := strings.TrimSpace(g.cli(g.manage("create", "--quota", "2 month overage 1")...))
		id := g.get("/", key).passes().Header.Get("X-License-Id")
		g.allows(2, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
		g.reports([]string{"show", id}, "3 of 2 used per month (1 as overage), 0 left", "with overage of up to 1")
		g.fails("its cap or another quota", g.manage("set", id, "--quota", "2 month overage 5 day")...)
		g.reports([]string{"set", id, "--quota", "5 total 2 month overage"}, "with unlimited overage", "quota 5 total, 2 month overage")
		g.allows(2, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")

		g.write("old.csv", "key,quota\nan-imported-key,1 month overage 2\n")
		g.cli(g.manage("create", "--csv", "old.csv")...)
		g.allows(3, "/", "an-imported-key").denied(402, "USAGE_LIMIT_EXCEEDED")
	})
}

func TestSettingTheCycleDayStretchesTheMonth(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := setup{app: app, license: ownKeys + "quota 5 license_month"}
		g, other := start(t, s), start(t, setup{license: s.license})
		k := vendor{g}.create("")
		g.get("/", k.Key).passes()
		other.cli(other.manage("import", exportOf(g, "before"))...)
		other.get("/", k.Key).passes()
		// A report goes by the stored row alone, so it shows a move only once that has been made.
		endOn := func(g *gateway) time.Time { return *g.bill(k.LicenseID, "--by", "license_month")[0].End }
		due := endOn(g)
		later := due.AddDate(0, 0, 5)
		g.reports([]string{"set", k.LicenseID, "--cycle-day", fmt.Sprint(later.Day())}, "license month runs until "+later.Format(time.RFC3339), "4 left until")
		equal(t, "the month's end after a move", endOn(g), later)
		other.cli(other.manage("import", exportOf(g, "after"))...)
		equal(t, "the month's end after an import", endOn(other), later)
		g.reports([]string{"set", k.LicenseID, "--unset", "cycle-day"}, "license month runs until "+due.Format(time.RFC3339))
		equal(t, "the month's end after a move back", endOn(g), due)
		g.allows(4, "/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
	})
}

// exportOf returns the path of a new export.
func exportOf(g *gateway, name string) string {
	g.t.Helper()
	g.cli(g.manage("export", name)...)
	return filepath.Join(g.dir, name)
}

func TestInvoiceNeedsNoJoin(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, license: ownKeys + "cost /4 4\nquota 0 month\nplan pro {\nquota 5 month overage\n}"})
		v := vendor{g}
		pro := v.create(`"entitlements":["pro"],"email":"ann@example.com","name":"=Ann, \"Ltd\""`)
		prepaid := v.create(`"email":"bob@example.com"`)
		v.on(pro.LicenseID, "credit", `"units":4`).is(200)
		v.on(prepaid.LicenseID, "credit", `"units":16`).is(200)
		for range 3 {
			g.get("/4", pro.Key).passes()
		}
		equal(t, "at 80% with a prepaid license unused", v.list(`"used_over":80`), pro.LicenseID)
		g.get("/4", prepaid.Key).passes()
		const columns = "plan email name used from_credit overage"
		for _, by := range []string{"day", "month", "license_month", "total"} {
			equal(t, "a plan's line by "+by, g.csvColumns(columns, "usage", pro.LicenseID, "--by", by), `pro|ann@example.com|'=Ann, "Ltd"|12|4|3`)
			equal(t, "a prepaid line by "+by, g.csvColumns(columns, "usage", prepaid.LicenseID, "--by", by), `|bob@example.com||4|4|0`)
		}
		g.reports([]string{"usage"}, "plan email name from_credit overage", `12 0 pro ann@example.com =Ann, "Ltd" 4 3`, "4 0 - bob@example.com - 4 0")
		line := g.billed(pro.LicenseID)
		equal(t, "the line in JSON", fmt.Sprint(line.Used, line.FromCredit, line.Overage), "12 4 3")
		equal(t, "at 25%", v.list(`"used_over":25`), prepaid.LicenseID+" "+pro.LicenseID)
		equal(t, "at 130%", v.list(`"used_over":130`), pro.LicenseID)
		equal(t, "at 140%", v.list(`"used_over":140`), "")
	})
}

func TestBackupKeepsCreditsAndExportDoesNot(t *testing.T) {
	t.Parallel()
	s := setup{license: ownKeys + "quota 1 month"}
	g := start(t, s)
	k := vendor{g}.create("")
	g.cli(g.manage("credit", k.LicenseID, "5", "--ref", "paid")...)
	for range 3 {
		g.get("/", k.Key).passes()
	}
	g.cli(g.manage("backup", "--out", "copy/")...)
	imported := start(t, s)
	imported.cli(imported.manage("import", exportOf(g, "export"))...)
	equal(t, "the credits after an import", vendor{imported}.show(k.LicenseID).Credits, 0)

	s.app = "data_dir " + filepath.Join(g.dir, "copy")
	restored := start(t, s)
	again := creditJSON[customers.Credited](restored, k.LicenseID, "5", "--ref", "paid")
	equal(t, "the ref adds again", again.Added, false)
	equal(t, "the grant", again.Balance, customers.Balance{Granted: 5, Spent: 2, Left: 3})
	restored.allows(3, "/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
}

func TestAListDoesNotWaitForRedisOncePerLicense(t *testing.T) {
	t.Parallel()
	network := redistest.Start(t).Proxy()
	g := start(t, sellingOn(network.URL))
	v := vendor{g}
	const licenses = 4
	for i := range licenses {
		v.on(v.create("").LicenseID, "credit", fmt.Sprint(`"units":`, i+1)).is(200)
	}
	network.Gather("\r\nhget\r\n", licenses)
	equal(t, "the credits", g.csvColumns("credits", "list"), "4; 3; 2; 1")
}
