package integration

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// manage returns the arguments of a license command that talks to g.
func (g *gateway) manage(args ...string) []string {
	return append(append([]string{"license"}, args...), "--address", g.admin())
}

// bill runs `license usage`.
func (g *gateway) bill(args ...string) (lines []usage.Line) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage(append([]string{"usage", "--format", "json"}, args...)...)...)), &lines))
	return lines
}

// billed returns a license's total on its one meter.
func (g *gateway) billed(id string) usage.Line {
	g.t.Helper()
	lines := g.bill(id, "--by", "total")
	if len(lines) != 1 {
		g.t.Fatalf("got %d lines for one license", len(lines))
	}
	return lines[0]
}

// seedLedger stores rows for a gateway that is not running. A nil row is damaged.
func (g *gateway) seedLedger(rows map[string]*ledger.Row) {
	g.t.Helper()
	var changes []*ledger.Change
	for id, row := range rows {
		changes = append(changes, &ledger.Change{Key: ledger.Key{License: id, Meter: "default"}, Apply: func([]byte) ([]byte, []ledger.Past, error) {
			if row == nil {
				return []byte("damaged"), nil, nil
			}
			return row.Encode(), row.Past, nil
		}})
	}
	db := must(bolt.Open(g.dataDir()))
	db.Update(g.t.Context(), changes)
	check(g.t, changes[0].Err)
	check(g.t, db.Close())
}

// manyRows returns n licenses that have used 3 units each.
func manyRows(n int) map[string]*ledger.Row {
	row := new(ledger.Row)
	row.Record(ledger.HourOf(time.Now()), 3)
	rows := map[string]*ledger.Row{}
	for i := range n {
		rows[fmt.Sprintf("00000000-0000-4000-8000-%012d", i)] = row
	}
	return rows
}

func TestUsageIsExactAtOnce(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		license /a {
			KEYSAT
			quota 100000 total
			cost 5
		}
		license /b {
			KEYSAT
			meter reports
		}
		reverse_proxy UPSTREAM`})
	equal(t, "lines before any request", len(g.bill()), 0)
	ann, bob := issue(), issue()
	for range 3 {
		g.get("/a", ann.key).passes()
	}
	g.get("/b", ann.key).passes()
	g.get("/b", bob.key).passes()

	equal(t, "lines of the month", len(g.bill()), 3)
	equal(t, "lines of one meter", len(g.bill("--meter", "reports")), 2)
	records := must(csv.NewReader(strings.NewReader(g.cli(g.manage("usage", strings.ToUpper(ann.id), "--period", "total", "--format", "csv")...))).ReadAll())
	equal(t, "CSV", fmt.Sprint(records), fmt.Sprintf(
		"[[license_id meter period start end used unaccounted complete from_credit overage plan email name] "+
			"[%[1]s default total   15 0 true 0 0   ] [%[1]s reports total   1 0 true 0 0   ]]", ann.id))
	equal(t, "table", strings.Join(strings.Fields(g.cli(g.manage("usage", bob.id, "--by", "total")...)), " "),
		"license_id meter from to used unaccounted plan email name from_credit overage "+bob.id+" reports - - 1 0 - -")

	g.kill()
	g.run()
	line := g.bill(ann.id, "--by", "total", "--meter", "default")[0]
	if line.Used != 15 || *line.Unaccounted != 0 {
		t.Errorf("after a crash: got %d used and %d unaccounted", line.Used, *line.Unaccounted)
	}
}

func TestUsageOfPastDays(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT", app: "usage_history 30d"})
	daysAgo := func(n int) time.Time { return time.Now().UTC().AddDate(0, 0, -n) }
	row := new(ledger.Row)
	for _, n := range []int{40, 20, 10} {
		row.Record(ledger.HourOf(daysAgo(n)), int64(n))
	}
	g.seedLedger(map[string]*ledger.Row{"=1+1": row})
	g.run()

	days := g.bill("--by", "day", "--from", daysAgo(25).Format(time.DateOnly))
	if len(days) != 2 || days[0].Used != 20 || days[1].Used != 10 {
		t.Errorf("got %+v, want days of 20 and 10", days)
	}
	stdout, stderr, err := g.try(g.manage("usage", "--by", "total", "--from", daysAgo(50).Format(time.DateOnly), "--format", "csv")...)
	check(t, err)
	if !strings.Contains(stdout, "\n'=1+1,") || !strings.HasSuffix(stdout, ",30,0,false,0,0,,,\n") || !strings.Contains(stderr, "usage_history") {
		t.Errorf("want a defused, incomplete line and a warning; got\n%s%s", stdout, stderr)
	}
}

func TestUsageOfManyLicenses(t *testing.T) {
	t.Parallel()
	const licenses = 100_000
	g := prepare(t, setup{license: "KEYSAT"})
	g.seedLedger(manyRows(licenses))
	g.run()
	began := time.Now()
	text := g.cli(g.manage("usage", "--by", "total", "--format", "csv")...)
	t.Log("the report took", time.Since(began))
	equal(t, "lines", strings.Count(text, ",3,0,true,0,0,,,\n"), licenses)
}

func TestUsageNeverLooksWholeAfterAFailure(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT"})
	rows := manyRows(2000)
	rows["0-first"], rows["last"] = nil, nil
	g.seedLedger(rows)
	g.run()
	for _, format := range []string{"text", "csv", "json"} {
		stdout, stderr, err := g.try(g.manage("usage", "--format", format)...)
		if err == nil || !strings.Contains(stderr, "license 0-first, meter default; license last, meter default") {
			t.Errorf("%s: got %v: %s", format, err, stderr)
		}
		equal(t, format+": sound rows", strings.Count(stdout, "00000000-0000-4000"), 2000)
	}

	g.get("/", issue().key).passes()

	cut := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		must(io.WriteString(w, `{"license_id":"a","used":1}`+"\n"))
	}))
	defer cut.Close()
	if stdout, stderr, err := g.try("license", "usage", "--address", cut.URL); err == nil || !strings.Contains(stdout, "\nINCOMPLETE") || !strings.Contains(stderr, "broke off") {
		t.Errorf("an answer with no end: got %v: %s%s", err, stdout, stderr)
	}
}

func TestCommandsFindTheServer(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{site: "respond hello"})
	g.fails("no server answers at "+g.admin(), g.manage("usage")...)
	g.run()
	g.fails("no license block", g.manage("usage")...)
	g.fails("not the site", "license", "usage", "--address", g.address)
	g.fails("--address is empty", "license", "usage", "--config", "Caddyfile", "--address", "")

	g.reload(setup{license: "KEYSAT"})
	lic := issue()
	g.get("/", lic.key).passes()
	g.edit("Caddyfile", issuerPublic, "missing.pub")
	g.fails("missing.pub", "reload", "--config", "Caddyfile")
	if got := g.cli("license", "usage", "--config", "Caddyfile"); !strings.Contains(got, lic.id) {
		t.Errorf("after a failed reload: got %s", got)
	}

	for _, command := range []string{"usage", "revoke", "restore"} {
		if _, stderr, err := g.try(g.manage(command, lic.key)...); err == nil || !strings.Contains(stderr, "is a license key") || strings.Contains(stderr, lic.key) {
			t.Errorf("%s with a key: got %v: %s", command, err, stderr)
		}
	}
	g.keepsSecret(lic.key, strings.ToLower(lic.key))
}

func TestRevokeCatchesWhatIsNotTheID(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT\n" + biscuitBlock("")}), issue()
	for _, secret := range []string{strings.TrimRight(mint(), "="), strings.TrimPrefix(lic.key, "LIC1-")} {
		g.fails("is a license key or a token", g.manage("revoke", secret)...)
		g.keepsSecret(secret, strings.ToLower(secret))
	}
	g.fails("give --list", g.manage("revoke", "list")...)
	g.fails("several values", g.manage("revoke", lic.id+","+lic.id)...)
	equal(t, "revoked licenses", g.metric("tollgate_revoked_licenses"), 0)

	_, stderr, err := g.try(g.manage("revoke", strings.ReplaceAll(lic.id, "-", ""))...)
	if err != nil || !strings.Contains(stderr, "if you mean "+lic.id) {
		t.Errorf("an id with no hyphens: got %v: %s", err, stderr)
	}
}

func TestRevokingFromAList(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	used, unused := issue(), issue()
	g.get("/", used.key).passes()
	pipe := func(input string) (string, error) {
		cmd := command(t.Context(), g.dir, "tollgate", g.manage("revoke", "-")...)
		cmd.Stdin = strings.NewReader(input)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	if out, err := pipe(used.id + "\nnot an id\n"); err == nil || !strings.Contains(out, "line 2") {
		t.Errorf("a faulty list: got %v: %s", err, out)
	}
	g.get("/", used.key).passes()

	equal(t, "output", must(pipe("\ufefflicense_id\r\n"+strings.ToUpper(used.id)+"\r\n\r\n"+unused.id+"\r"+used.id)),
		used.id+" revoked\n"+unused.id+" revoked\nWarning: "+unused.id+" has no recorded usage on this gateway; check the id for a typo.\n")
	g.get("/", unused.key).denied(403, "LICENSE_REVOKED")
	equal(t, "again", g.cli(g.manage("revoke", used.id)...), used.id+" was already revoked\n")
	equal(t, "restore", g.cli(g.manage("restore", used.id, "other")...), used.id+" restored\nother was not revoked\n")
	list := must(csv.NewReader(strings.NewReader(g.cli(g.manage("revoke", "--list", "--format", "csv")...))).ReadAll())
	if len(list) != 2 || list[1][0] != unused.id || !strings.HasPrefix(list[1][2], "admin API") {
		t.Errorf("the list: got %v", list)
	}
}
