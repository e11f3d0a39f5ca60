package gate

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestDecide(t *testing.T) {
	f := newFixture(t)
	f.issue("basic", "api")
	f.issue("pro", "api", "pro")
	f.issue("bare")
	f.issue("expired", "api").ExpiresAt = time.Now().Add(-time.Hour)
	f.issue("revoked").ExpiresAt = time.Now().Add(-time.Hour)
	f.issue("derived", "api").Aliases = []string{"revoked"}
	f.issue("bound", "api").MachineHash = new([32]byte)
	f.issue("misconfigured", "api").Limits = &verify.Limits{Quota: "plenty"}
	must(f.handle.RevokeAll(t.Context(), []string{"revoked"}, true, "test"))
	g := f.gate(block{require: "api", limits: limits("quota 0 month")})

	const noRequest = ""
	for _, c := range []struct {
		key, path string
		internal  bool
		code      denial.Code
		failed    check
		cost      int64
	}{
		{key: "basic", path: "/", cost: 1},
		{key: "basic", path: "/export", cost: 5},
		{key: "basic", path: "/free", cost: 0},
		{key: "pro", path: "/pro", cost: 1},
		{key: "basic", path: "/pro", code: denial.FeatureDisabled, failed: rulesCheck},
		{key: "bare", path: "/pro", internal: true},
		{key: "basic", path: noRequest, cost: 1},
		{key: "bare", path: noRequest, code: denial.FeatureDisabled, failed: rulesCheck},
		{key: "unknown", path: "/", code: denial.InvalidLicense, failed: sourceCheck},
		{key: "outage", path: "/", code: denial.ValidationError, failed: sourceCheck},
		{key: "revoked", path: "/pro", code: denial.LicenseRevoked, failed: revocationCheck},
		{key: "revoked", path: "/", internal: true, code: denial.LicenseRevoked, failed: revocationCheck},
		{key: "derived", path: "/", code: denial.LicenseRevoked, failed: revocationCheck},
		{key: "expired", path: "/pro", code: denial.LicenseExpired, failed: validityCheck},
		{key: "bound", path: "/", code: denial.InvalidLicense, failed: validityCheck},
		{key: "misconfigured", path: "/", code: denial.ValidationError, failed: termsCheck},
	} {
		in, s := Input{Key: c.key, Internal: c.internal}, new(RequestState)
		if c.path != noRequest {
			in.Request, s = newRequest(c.path, "")
		}
		d := g.Decide(t.Context(), f.handle, s, &in)
		var code denial.Code
		if d.Denial != nil {
			code = d.Denial.Code
		}
		if code != c.code || d.failed != c.failed || d.Cost != c.cost {
			t.Errorf("%+v: got code %q from check %d, and cost %d", c, code, d.failed, d.Cost)
		}
		if want := f.source.licenses[c.key]; d.License != want || s.License != want {
			t.Errorf("%+v: the decision has license %v and the request %v, want %v", c, d.License, s.License, want)
		}
	}
	if active := f.handle.Meter().Active(); active != 0 {
		t.Errorf("deciding has touched %d counters", active)
	}
}
