package integration

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const logEvents = "log events {\nlevel DEBUG\ninclude events\n}"

// emitted counts the events of a name that hold all of texts.
func (f nodes) emitted(name string, texts ...string) (n int) {
	for _, g := range f {
	lines:
		for line := range strings.SplitSeq(g.log.String(), "\n") {
			for _, text := range append(texts, `"name":"`+name+`"`, `"origin":"license"`) {
				if !strings.Contains(line, text) {
					continue lines
				}
			}
			n++
		}
	}
	return n
}

func (f nodes) comeToEmit(name string, texts ...string) {
	f[0].t.Helper()
	eventually(f[0].t, name+" is emitted", func() bool { return f.emitted(name, texts...) > 0 })
}

// drainQuotaEvents returns when the checks that earlier requests caused are done.
// It spends new licenses, whose quota is n, in two rounds of checks.
func (f nodes) drainQuotaEvents(n int) {
	for _, g := range f {
		for range 2 {
			lic := issue()
			for range n {
				g.get("/", lic.key).passes()
			}
			f.comeToEmit("license_quota_spent", lic.id)
		}
	}
}

func TestEventsOfQuotas(t *testing.T) {
	t.Parallel()
	// The rate is nearer its end than any quota, and must not hide one.
	g := start(t, setup{global: logEvents, license: "KEYSAT\nquota 10 total\nquota 1000 month\nrate 9 1h"})
	f, lic, below := nodes{g}, issue(), issue()
	for range 7 {
		g.get("/", below.key).passes()
		g.get("/", lic.key).passes()
	}
	g.get("/", lic.key).passes()
	f.comeToEmit("license_quota_warning", lic.id, `"used":8`, `"limit":10`, `"period":"total"`)
	equal(t, "spent too early", f.emitted("license_quota_spent"), 0)

	g.reload(setup{global: logEvents, license: "KEYSAT\nquota 10 total\nquota 1000 month"})
	g.allows(2, "/", lic.key).is(402)
	f.comeToEmit("license_quota_spent", lic.id, `"used":10`)
	g.restart()
	g.get("/", lic.key).is(402)
	f.drainQuotaEvents(10)
	equal(t, "warnings", f.emitted("license_quota_warning", lic.id), 1)
	equal(t, "spent", f.emitted("license_quota_spent", lic.id), 1)
	equal(t, "warnings at 70%", f.emitted("license_quota_warning", below.id), 0)
	g.keepsSecret(lic.key)
}

// A test cannot move the gateway's clock, so it prunes the store as a later day would.
func TestWhatMarksAQuotaEventEndsWithItsPeriod(t *testing.T) {
	t.Parallel()
	g := start(t, setup{global: logEvents, license: "KEYSAT\nquota 1 total\nplan monthly {\nquota 1 month\n}"})
	f, once, monthly := nodes{g}, issue(), issue("monthly")
	spend := func(left int) {
		g.allows(left, "/", once.key).is(402)
		g.allows(left, "/", monthly.key).is(402)
		f.drainQuotaEvents(1)
	}
	spend(1)
	g.terminate()
	db := must(bolt.Open(g.dataDir()))
	check(t, errors.Join(db.PruneCache(time.Now().AddDate(0, 0, 33)), db.Close()))
	g.run()
	spend(0)
	equal(t, "for the month", f.emitted("license_quota_spent", monthly.id, `"period":"month"`), 2)
	equal(t, "for all time", f.emitted("license_quota_spent", once.id), 1)
}

func TestEventsOfQuotasInAFleet(t *testing.T) {
	t.Parallel()
	s := onRedis(redistest.Start(t).URL, "", "quota 5 total")
	s.global = logEvents
	f, lic := nodes{start(t, s), start(t, s)}, issue()
	f[0].allows(5, "/", lic.key).is(402)
	f[1].get("/", lic.key).is(402)
	f.drainQuotaEvents(5)
	equal(t, "warnings", f.emitted("license_quota_warning", lic.id), 1)
	equal(t, "spent", f.emitted("license_quota_spent", lic.id), 1)
}

func TestEventsOfRevocationsAndIssuers(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{global: logEvents, license: "KEYSAT\n" + keygenBlock(kg, "")})
	f, lic, online := nodes{g}, issue(), kg.Add(keygentest.License{})
	g.revoke(lic.id)
	g.revoke(lic.id)
	g.restore(lic.id)
	f.comeToEmit("license_restored", lic.id)
	equal(t, "revocations", f.emitted("license_revoked", lic.id, "admin API"), 1)

	kg.SetFault(keygentest.ServerError)
	g.get("/", online.Key).is(503)
	g.get("/", "another").is(503)
	kg.SetFault(keygentest.Healthy)
	eventually(t, "the issuer answers", func() bool { return g.get("/", online.Key).status == 200 })
	f.comeToEmit("license_issuer_up", kg.URL)
	equal(t, "outages", f.emitted("license_issuer_down", kg.URL), 1)
	g.keepsSecret(online.Key)
}
