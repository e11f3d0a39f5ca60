package online_test

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

// listen has the rig take notices. The function that it returns delivers one,
// by way of a node whose clock is off by skew.
func (r *rig) listen(skew time.Duration) func(kind, id string, hard bool) {
	set, err := revocation.Load(noStore{})
	r.must(err)
	r.config.Notices = func() *revocation.Set { return set }
	r.restart()
	return func(kind, id string, hard bool) {
		pass(time.Second)
		e, _ := set.NextNotice(r.src.Issuer.Name(), revocation.Notice{Subject: revocation.About(kind, id), Hard: hard, Happened: time.Now()})
		e.At = e.At.Add(skew)
		_, err := set.Merge(e)
		r.must(err)
		pass(time.Millisecond)
	}
}

func TestNoticeThatOutrunsTheData(t *testing.T) {
	for name, skew := range map[string]time.Duration{"revoked": 0, "from a slow clock": -time.Minute, "from a fast clock": time.Minute} {
		runBoth(t, name, func(r *rig) {
			notify, lic := r.listen(skew), r.srv.Add(license{})
			r.expect(nil, lic.Key)
			notify("license", lic.ID, true)
			r.expect(nil, lic.Key)
			pass(300 * time.Millisecond)
			r.srv.Delete(lic.Key)
			r.expect(nil, lic.Key)
			r.expectValidations(2)
			pass(3 * time.Second)
			r.expect(verify.ErrUnknown, lic.Key)
		})
	}
	runBoth(t, "reinstated", func(r *rig) {
		notify, lic := r.listen(0), r.srv.Add(license{Suspended: true})
		notify("license", lic.ID, false)
		r.expect(verify.ErrSuspended, lic.Key)
		r.srv.Reinstate(lic.Key)
		pass(3 * time.Second)
		r.expect(nil, lic.Key)
	})
	runBoth(t, "an entitlement attached", func(r *rig) {
		notify, lic := r.listen(0), r.srv.Add(license{})
		notify("license", lic.ID, false)
		r.expect(errLacks, lic.Key, "PRO")
		r.srv.Update(lic.Key, func(l *license) { l.Entitlements = []string{"PRO"} })
		pass(3 * time.Second)
		r.expect(nil, lic.Key, "PRO")
	})
	run(t, "a policy's licenses go much later", func(r *rig) {
		notify, lic := r.listen(0), r.srv.Add(license{})
		notify("policy", lic.Policy, false)
		for range 30 {
			r.expect(nil, lic.Key)
			pass(time.Second)
		}
		r.srv.Delete(lic.Key)
		pass(30 * time.Second)
		r.expect(verify.ErrUnknown, lic.Key)
	})
	run(t, "another node has the stale answer", func(r *rig) {
		notify, lic := r.listen(0), r.srv.Add(license{})
		nodes := r.nodes(2, newRedis())
		notify("license", lic.ID, true)
		nodes[0].expect(nil, lic.Key)
		r.srv.Delete(lic.Key)
		pass(3 * time.Second)
		nodes[1].expect(verify.ErrUnknown, lic.Key)
		nodes[0].expect(verify.ErrUnknown, lic.Key)
	})
}

func TestUnconfirmedApprovalInAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		hard, confirmed bool
		want            error
	}{"hard": {true, false, verify.ErrUnavailable}, "hard, confirmed once": {true, true, nil}, "soft": {false, false, nil}} {
		run(t, name, func(r *rig) {
			notify, lic := r.listen(0), r.srv.Add(license{})
			notify("license", lic.ID, c.hard)
			r.expect(nil, lic.Key)
			pass(3 * time.Second)
			if c.confirmed {
				r.expect(nil, lic.Key)
			}
			r.srv.Stop()
			pass(time.Minute)
			r.expect(c.want, lic.Key)
			r.restart()
			r.expect(c.want, lic.Key)
		})
	}
}

func TestRechecksAreFew(t *testing.T) {
	for name, c := range map[string]struct {
		hard  bool
		calls int
	}{"soft": {false, 2}, "hard": {true, 4}} {
		run(t, name, func(r *rig) {
			notify, lic, other := r.listen(0), r.srv.Add(license{}), r.srv.Add(license{})
			notify("license", lic.ID, c.hard)
			for range 1000 {
				r.expect(nil, lic.Key)
				r.expect(nil, other.Key)
				pass(100 * time.Millisecond)
			}
			r.expectValidations(c.calls + 1)
		})
	}
}
