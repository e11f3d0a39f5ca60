package integration

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// failDisk makes every write of the gateway to a file fail, until mend is called.
func (g *gateway) failDisk() (mend func()) {
	var usual unix.Rlimit
	pid := g.cmd.Process.Pid
	check(g.t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, nil, &usual))
	check(g.t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Max: usual.Max}, nil))
	return func() { check(g.t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &usual, nil)) }
}

func TestFailingDisk(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + "quota 2000 total\nplan open {\nquota unlimited\nrate 3 1h\n}"})
	key := issue().key
	g.get("/", key).passes()

	mend := g.failDisk()
	eventually(t, "what was reserved is spent", func() bool { return g.get("/", key).status != 200 })
	served := g.upstream.calls.Load()
	for _, key := range []string{key, key, issue().key} {
		g.get("/", key).denied(503, "VALIDATION_ERROR").says("cannot be counted").has("Retry-After", "5")
	}
	equal(t, "uncounted calls to the upstream", g.upstream.calls.Load()-served, 0)
	g.allows(3, "/", issue("open").key).denied(429, "RATE_LIMITED")
	g.hasUsed(key, served)
	equal(t, "store_up", g.metric("tollgate_store_up"), 0)

	mend()
	eventually(t, "the recovery is logged with no request", func() bool { return g.log.has("usage is being stored again") })
	g.get("/", key).passes()
	equal(t, "store_up", g.metric("tollgate_store_up"), 1)
	equal(t, "errors in the log", g.log.count(`"level":"error"`), 1)
	equal(t, "reports", g.log.count("usage cannot be stored"), 1)
	g.restart()
	g.hasUsed(key, served+1)
}

func TestRevokingOnAFailingDisk(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	mend := g.failDisk()
	g.fails("a restart would undo it", "license", "revoke", "--address", g.admin(), lic.id)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	mend()
	g.restart()
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
}

func TestStoppingOnAFailingDiskLeavesTheBillToTheNextStart(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	g.spend(3, lic.key)
	equal(t, "stored", g.billed(lic.id).Used, 3)
	g.failDisk()
	g.spend(40, lic.key)
	g.terminate()
	g.reportedLoss(40, lic.id)
	g.run()
	equal(t, "billed", g.billed(lic.id).Used, 43)
}

func TestNoChangeIsAcknowledgedOnAFailingDisk(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys})
	v := vendor{g}
	k := v.create("")
	defer g.failDisk()()
	v.call("create", "").is(503).says("nothing was changed")
	v.on(k.LicenseID, "suspend").is(503).says("nothing was changed")
	g.get("/", k.Key).passes()
	v.on(k.LicenseID, "revoke").is(503).says("a restart would undo it")
	g.get("/", k.Key).denied(403, "LICENSE_REVOKED")
}

func TestAReturningLicenseWaitsForNoWrite(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: metered + "quota 100_000 month\nrate 100 1h"}), issue().key
	g.spend(3, key)
	for _, stop := range []func(*process){(*process).terminate, (*process).kill} {
		stop(g.process)
		g.run()
		mend := g.failDisk()
		g.get("/", issue().key).denied(503, "VALIDATION_ERROR")
		g.spend(10, key)
		mend()
	}
	g.hasUsed(key, 23)
}

func TestManyNewLicensesOnAFullDisk(t *testing.T) {
	t.Parallel()
	const crowd = 2000
	longName := "meter " + strings.Repeat("m", 64) + "\n" // so that this many outgrow the first MiB of counters
	g, known := start(t, setup{license: metered + longName + "quota 100_000 total\nplan open {\nquota unlimited\n}"}), issue()
	g.spend(1, known.key)
	size := func() int64 { return must(os.Stat(g.countersPath())).Size() }
	before, mend := size(), g.failDisk()
	var open []license
	for range crowd / 50 {
		equal(t, "refused", atOnce(50, func(int) *reply { return g.get("/", issue().key) })[503], 50)
	}
	for range crowd {
		open = append(open, issue("open"))
	}
	g.useEach(open)
	g.spend(5, known.key)
	equal(t, "forwarded", g.upstream.calls.Load(), 6+crowd)

	mend()
	eventually(t, "the counters have the room that they lacked", func() bool { return size() > before })
	g.get("/", issue().key).passes()
	billed := func() (units int64) {
		for _, line := range g.bill("--by", "total") {
			units += line.Used + *line.Unaccounted
		}
		return units
	}
	equal(t, "billed", billed(), 7+crowd)
	g.kill()
	g.run()
	equal(t, "billed after a kill", billed(), 7+crowd)
	g.hasUsed(known.key, 6)
}

func TestNoReleaseIsAcknowledgedOnAFailingDisk(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: metered + "quota 20_000 total"}), issue()
	g.spend(1, lic.key)
	g.cutPower()
	mend := g.failDisk()
	g.fails("may still be held", g.manage("release", lic.id)...)
	mend()
	equal(t, "entries", len(g.audited()), 0)
	equal(t, "rows released", len(g.release(lic.id)), 1)
}
