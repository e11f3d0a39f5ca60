package integration

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// replace stops a node, and starts one with nothing but its Caddyfile, as a new pod is.
func (g *gateway) replace() {
	g.t.Helper()
	g.terminate()
	equal(g.t, "a clean stop", g.cmd.ProcessState.Success(), true)
	g.runEmpty()
}

func (g *gateway) runEmpty() {
	g.t.Helper()
	check(g.t, os.RemoveAll(g.dataDir()))
	g.run()
	g.comesToBeReady()
}

func TestANodeWithNoVolumeLosesNothing(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	s := probedOn(redis.URL)
	s.license += "from bearer\nfrom cookie lic\nquota 100000 month" // large enough for a node to reserve blocks
	g := start(t, s)
	v, revoked, suspended := vendor{g}, issue(), issue()
	k, rotated := v.create(`"email":"ada@example.com"`), v.create("")
	g.revoke(revoked.id)
	v.on(suspended.id, "suspend").is(200)
	v.call("key_revoke", `"key_id":"`+rotated.KeyID+`"`).is(200)
	g.credit(k.LicenseID, 50)
	cookie := g.signedInCookie(k.Key)

	const rounds = 5
	for round := range int64(rounds) {
		g.spend(19, k.Key)
		g.get("/", "", cookie).passes()
		g.replace()
		g.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
		g.get("/", rotated.Key).denied(403, "LICENSE_REVOKED")
		g.get("/", suspended.key).denied(403, "LICENSE_SUSPENDED")
		equal(t, "billed", g.billed(k.LicenseID).Used, 20*(round+1))
		equal(t, "left of the quota", g.limit(k.Key, "quota").Remaining, 100000-20*(round+1))
	}
	g.get("/usage", k.Key).says(`"credits":50`)
	g.prints([]string{"show", k.LicenseID}, "ada@example.com", k.KeyID)
	for _, key := range []string{"tollgate:nodes:{fleet}", "tollgate:levels:{fleet}"} {
		eventually(t, key+" has one node", func() bool { return redis.Client.HLen(t.Context(), key).Val() == 1 })
	}
	for _, kind := range []string{"revoke", "suspend", "key_revoke", "credit"} {
		equal(t, "audit entries in the process's log, of "+kind, g.log.count(`"logger":"license.audit","msg":"`+kind+`"`), 1)
	}
	equal(t, "an email address in the log", g.log.has("ada@example.com"), false)
	g.keepsSecret(k.Key, rotated.Key)
}

func TestRequestsDuringAStopAreCountedWithNoVolume(t *testing.T) {
	t.Parallel()
	s := probedOn(redistest.Start(t).URL)
	s.license += "quota 100000 month"
	s.global = "shutdown_delay 3s"
	g, lic := start(t, s), issue()
	g.spend(5, lic.key)
	g.signal(syscall.SIGTERM)
	eventually(t, "the stop has begun", func() bool { return g.get("/ready", "").status == 503 })
	g.spend(5, lic.key)
	<-g.exited
	g.runEmpty()
	equal(t, "billed", g.billed(lic.id).Used, 10)
	equal(t, "left of the quota", g.limit(lic.key, "quota").Remaining, 100000-10)
}

func TestSeatsOutlastANodeWithNoVolume(t *testing.T) {
	t.Parallel()
	s := probedOn(redistest.Start(t).URL)
	s.license += "seats header X-User"
	g := start(t, s)
	k := vendor{g}.create(`"seats":1`)
	g.get("/", k.Key, "X-User: ada").passes()
	g.replace()
	g.get("/", k.Key, "X-User: bob").denied(403, "SEAT_LIMIT_EXCEEDED")
	g.get("/", k.Key, "X-User: ada").passes()
}

func TestNotificationsOutlastANodeWithNoVolume(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, http.StatusServiceUnavailable)
	s := probedOn(redistest.Start(t).URL)
	s.app += r.option("")
	s.license += "quota 5 total"
	g := start(t, s)
	k := vendor{g}.create("")
	g.allows(5, "/", k.Key).is(402)
	g.revoke(k.LicenseID)
	g.terminate()
	r.status.Store(http.StatusOK)
	g.runEmpty()
	for _, event := range []string{"license_created", "license_quota_spent", "license_revoked"} {
		r.comesToGet(event, k.LicenseID)
	}
	g.replace()
	last := vendor{g}.create("")
	r.comesToGet("license_created", last.LicenseID)
	equal(t, "revocations sent", len(r.got("license_revoked")), 1)
	equal(t, "licenses announced", len(r.got("license_created")), 2)
}

func TestStripeReportsOutlastANodeWithNoVolume(t *testing.T) {
	t.Parallel()
	fake := meteredAccount(t)
	s := meteredSetup(fake, probedOn(redistest.Start(t).URL).app, reportsUsage)
	s.license += "\nready_endpoint /ready"
	shop := seller{start(t, s), fake}
	fake.AddEndpoint(shop.endpoint())
	p := shop.payer("")
	p.spend(3, p.key)
	p.isCounted("units", 3)

	fake.FailNext(1000, meterEvents, stripetest.ErrorBefore)
	for range 2 {
		p.spend(4, p.key)
		p.replace()
	}
	p.spend(1, p.key)
	p.terminate()
	equal(t, "counted while Stripe fails", fake.Counted(p.customer, "units"), 3)
	fake.Heal()
	p.runEmpty()
	p.isCounted("units", 12)
	p.agreesWithStripe(12)
}

func TestWhatANodeWithNoVolumeLosesInAnOutage(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	s := onRedis(redis.URL, "on_error allow", "ready_endpoint /ready\nquota 100 month")
	s.app = strings.Replace(s.app, "timeout 10s", "timeout 1s", 1)
	g, lic := start(t, s), issue()
	g.spend(3, lic.key)
	g.replace()
	redis.Stop()
	g.spend(4, lic.key)
	g.terminate()
	g.reportedLoss(4, lic.id)
	redis.Restart()
	g.runEmpty()
	equal(t, "billed", g.billed(lic.id).Used, 3)
}

func TestASiteLicenseOutlastsANodeWithNoVolume(t *testing.T) {
	t.Parallel()
	s := onRedis(redistest.Start(t).URL, "", "")
	s.license = readySite + siteLine(tokenLine)
	g, lic := start(t, s), issue()
	g.install(lic.key).is(303)
	g.get("/", "").passes()
	before, _ := g.saveReport("before.json")
	for range 3 {
		g.terminate()
		check(t, os.Remove(filepath.Join(g.dir, siteFile)))
		g.runEmpty()
		g.get("/", "").passes()
	}
	g.replace()
	after, report := g.saveReport("after.json")
	used, _ := usedAndPeak(report)
	equal(t, "used", used, 4)
	g.inspectSays(0, "unbroken", before, after)
}
