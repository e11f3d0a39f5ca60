package integration

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const reportingSite = "KEYSAT\nsite_license site.key\nseats header X-User"

// monthLongKey has five seats, and runs out 30 days from now.
func monthLongKey(issuedAgo time.Duration) license {
	return issueWith(issuerKey, keysat.Terms{
		Entitlements: []string{"seats=5"}, IssuedAt: time.Now().Add(-issuedAgo), ExpiresAt: time.Now().AddDate(0, 0, 30),
	})
}

func startReportingSite(t *testing.T, s setup, lic license) *gateway {
	t.Helper()
	s.license = reportingSite
	g := prepare(t, s)
	g.write("site.key", lic.key)
	g.run()
	return g
}

func (g *gateway) getAsUser(user string) *reply { return g.get("/", "", "X-User: "+user) }

// saveReport runs `license report`, and returns the file's path and what it says.
func (g *gateway) saveReport(name string) (string, *installation.Report) {
	g.t.Helper()
	path := filepath.Join(g.dir, name)
	g.cli(g.manage("report", "--out", path)...)
	return path, must(installation.Verify(must(os.ReadFile(path))))
}

// inspectSays runs `license inspect`, which must end with status and print text.
func (g *gateway) inspectSays(status int, text string, args ...string) {
	g.t.Helper()
	stdout, stderr, err := g.try(append([]string{"license", "inspect"}, args...)...)
	got := 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	}
	if got != status || !strings.Contains(stdout+stderr, text) {
		g.t.Errorf("inspect %v: got status %d, want %d and %q:\n%s%s", args, got, status, text, stdout, stderr)
	}
}

// restartAfterClockWasAt leaves the store as a run at that time would, and starts the gateway at the true time.
func (g *gateway) restartAfterClockWasAt(at time.Time) {
	g.t.Helper()
	g.terminate()
	db := must(bolt.Open(g.dataDir()))
	sealer := store.NewSealer(must(bolt.Secret(g.dataDir())), nil)
	site := must(installation.Open(g.t.Context(), installation.Config{
		Local: db.Collection(installation.Collection), Sealer: func() *store.Sealer { return sealer },
		Clock: func() installation.Reading { return installation.Reading{Wall: at} },
	}))
	site.Time(at, time.Time{})
	check(g.t, errors.Join(site.Save(g.t.Context()), db.Close()))
	g.run()
}

// usedAndPeak adds up the days, since a test may run across midnight.
func usedAndPeak(r *installation.Report) (used int64, peak int) {
	for _, l := range r.Licenses {
		for _, d := range l.Days {
			used, peak = used+d.Used, max(peak, d.PeakSeats)
		}
	}
	return used, peak
}

func TestSiteClockThatIsSetBackRevivesNoLicense(t *testing.T) {
	t.Parallel()
	g := startReportingSite(t, setup{}, monthLongKey(time.Hour))
	g.getAsUser("ann").passes()
	equal(t, "the status names the clock", strings.Contains(g.cli(g.manage("status")...), "BEHIND"), false)
	g.saveReport("before.json")

	g.restartAfterClockWasAt(time.Now().AddDate(0, 0, 100))
	g.getAsUser("ann").denied(403, "LICENSE_EXPIRED")
	equal(t, "the status names the clock", strings.Contains(g.cli(g.manage("status")...), "BEHIND the latest time seen by 100 days"), true)
	g.terminate()
	g.write("site.key", monthLongKey(2*time.Hour).key)
	g.run()
	g.getAsUser("ann").denied(403, "LICENSE_EXPIRED")
	g.saveReport("after.json")
	g.inspectSays(0, "SET BACK while the gateway was stopped", "before.json", "after.json")

	g.write("site.key", monthLongKey(0).key)
	eventually(t, "a new key mends the time", func() bool { return g.getAsUser("ann").status == 200 })
	g.restart()
	g.getAsUser("ann").passes()
	g.saveReport("mended.json")
	g.inspectSays(0, "taken back by a newly dated license", "mended.json")
}

func TestSiteSpareKeyRevivesNoLicense(t *testing.T) {
	t.Parallel()
	old, spare := monthLongKey(2*time.Hour), issueWith(issuerKey, keysat.Terms{IssuedAt: time.Now().Add(-time.Hour), ExpiresAt: time.Now().Add(-time.Minute)})
	g := prepare(t, setup{license: "KEYSAT\nsite_license site.key {\n" + tokenLine + "}"})
	g.run()
	g.restart()
	g.install(old.key).is(303)
	g.restartAfterClockWasAt(time.Now().AddDate(0, 0, 100))
	g.install(spare.key).denied(403, "LICENSE_EXPIRED")
	g.get("/", "").denied(403, "LICENSE_EXPIRED")
	_, report := g.saveReport("refused.json")
	equal(t, "licenses in the report", len(report.Licenses), 1)
	equal(t, "the store's age is known", report.StoreMadeAt != nil, true)

	g.install(monthLongKey(0).key).is(303)
	g.get("/", "").passes()
	g.install(old.key).denied(403, "LICENSE_EXPIRED")
}

func TestSiteReportAndInspect(t *testing.T) {
	t.Parallel()
	lic := monthLongKey(time.Hour)
	g := startReportingSite(t, setup{}, lic)
	for _, user := range []string{"ann@example.com", "bob@example.com", "ann@example.com"} {
		g.getAsUser(user).passes()
	}
	path, report := g.saveReport("one.json")
	used, peak := usedAndPeak(report)
	equal(t, "used", used, 3)
	equal(t, "peak seats", peak, 2)
	equal(t, "the store's age is known", report.StoreMadeAt != nil, true)
	text := string(must(os.ReadFile(path)))
	equal(t, "the report has a user or the key", strings.Contains(text, "example.com") || strings.Contains(text, lic.key), false)
	g.fails("never overwrites", g.manage("report", "--out", "one.json")...)
	g.inspectSays(0, lic.id+", site license", "one.json")
	g.inspectSays(0, "license_id,date,used,peak_seats\n"+lic.id, "--format", "csv", "one.json")

	g.kill()
	g.run()
	g.write("two.txt", "\ufeff"+strings.ReplaceAll(g.cli(g.manage("report")...), "\n", "\r\n"))
	var verdict struct {
		Status  string
		Reports []installation.Report
	}
	check(t, json.Unmarshal([]byte(g.cli("license", "inspect", "--format", "json", "two.txt", "one.json")), &verdict))
	equal(t, "status", verdict.Status, "unbroken")
	equal(t, "the later report", verdict.Reports[1].Sequence, 2)

	g.write("altered.json", strings.Replace(text, `"peak_seats": 2`, `"peak_seats": 1`, 1))
	g.inspectSays(3, "altered.json: the report has been altered", "altered.json")
	g.inspectSays(3, "status         altered", "two.txt", "altered.json")
	g.write("short.json", text[:len(text)/2])
	g.inspectSays(3, "cut short", "short.json")
	g.inspectSays(2, "not a site report", "one.json", "Caddyfile")
	g.inspectSays(1, "no such file", "missing.json")
	g.inspectSays(1, "--public-key is for license keys", "--public-key", issuerPublic, "one.json")
}

func TestSiteReportShowsWhatHappenedToTheStore(t *testing.T) {
	t.Parallel()
	g := startReportingSite(t, setup{}, monthLongKey(time.Hour))
	g.getAsUser("ann").passes()
	g.saveReport("one.json")
	g.cli(g.manage("backup", "copy.db")...)
	g.restart()
	g.saveReport("two.json")
	g.inspectSays(0, "unbroken", "one.json", "two.json")

	g.terminate()
	check(t, os.Rename(filepath.Join(g.dir, "copy.db"), filepath.Join(g.dataDir(), bolt.FileName)))
	g.run()
	g.saveReport("restored.json")
	g.inspectSays(6, "was restored at", "one.json", "restored.json")
	g.inspectSays(6, "rolled back", "two.json", "restored.json")
	g.restart()
	g.saveReport("later.json")
	g.inspectSays(0, "unbroken", "restored.json", "later.json")

	g.terminate()
	check(t, os.Remove(filepath.Join(g.dataDir(), bolt.FileName)))
	g.run()
	g.getAsUser("ann").passes()
	g.saveReport("remade.json")
	g.inspectSays(6, "deleted and made again", "later.json", "remade.json")
}

func TestSiteReportKeyFollowsTheSecret(t *testing.T) {
	t.Parallel()
	g := startReportingSite(t, setup{}, monthLongKey(time.Hour))
	g.getAsUser("ann").passes()
	g.saveReport("own.json")
	g.reload(setup{license: reportingSite, app: "secret the-first-secret"})
	g.saveReport("one.json")
	g.inspectSays(0, "unbroken", "own.json", "one.json")
	g.reload(setup{license: reportingSite, app: "secret the-second-secret\nprevious_secret the-first-secret"})
	g.configure(setup{license: reportingSite, app: "secret the-second-secret"})
	g.restart()
	g.saveReport("two.json")
	g.inspectSays(0, "unbroken", "one.json", "two.json")
	g.reload(setup{license: reportingSite, app: "secret the-third-secret"})
	g.saveReport("three.json")
	g.inspectSays(6, "signing keys differ", "two.json", "three.json")
}

func TestSiteReportOfAFleet(t *testing.T) {
	t.Parallel()
	lic, server := monthLongKey(time.Hour), redistest.Start(t)
	a := startReportingSite(t, setup{app: "secret of-the-fleet"}, lic)
	a.getAsUser("ann").passes()
	alone, _ := a.saveReport("alone.json")

	s := onRedis(server.URL, "", "")
	s.license = reportingSite
	a.reload(s)
	a.cli(a.manage("migrate")...)
	b := startReportingSite(t, s, lic)
	a.getAsUser("ann").passes()
	b.getAsUser("bob").passes()
	a.restart() // which stores its usage
	together, report := b.saveReport("together.json")
	used, peak := usedAndPeak(report)
	equal(t, "used", used, 3)
	equal(t, "peak seats", peak, 2)
	a.inspectSays(0, "unbroken", alone, together)

	a.restartAfterClockWasAt(time.Now().AddDate(1, 0, 0))
	a.getAsUser("ann").denied(403, "LICENSE_EXPIRED")
	b.getAsUser("bob").passes()

	server.Stop()
	b.fails("no report was made", b.manage("report")...)
	server.RestartEmpty()
	for _, node := range []*gateway{b, a} {
		eventually(t, "a report is made", func() bool { _, _, err := node.try(node.manage("report")...); return err == nil })
	}
	after, _ := b.saveReport("after.json")
	a.inspectSays(0, "SET BACK while the gateway was stopped", together, after)
}

func TestSiteReportNeedsASite(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	g.get("/", issue().key).passes()
	g.fails("nothing to report", g.manage("report")...)
	g.terminate()
	db := must(bolt.Open(g.dataDir()))
	defer db.Close()
	equal(t, "stored values", len(must(db.Collection(installation.Collection).List(t.Context(), "", 10))), 0)
}
