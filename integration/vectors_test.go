package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
)

func TestBiscuitSamples(t *testing.T) {
	t.Parallel()
	cases, rootKey := vectors.Biscuit(t)
	var site strings.Builder
	for i, c := range cases {
		policy := "allow if true"
		if c.Code != "" {
			policy = c.Code
		}
		fmt.Fprintf(&site, "license /%d {\nbiscuit {\npublic_key %s\npolicy `%s`\n}\n}\n", i, rootKey, policy)
	}
	g := start(t, setup{site: site.String() + "reverse_proxy UPSTREAM"})
	for i, c := range cases {
		r := g.get(fmt.Sprint("/", i), c.Token)
		switch {
		case c.Name == "test035_ffi": // allowed only with a function that the gateway lacks
			r.denied(403, "POLICY_VIOLATION").says("extern::")
		case c.Expected == "allow":
			equal(t, c.Name, r.status, 200)
		case c.Name == "test009_expired_token":
			r.denied(403, "LICENSE_EXPIRED")
		case c.Expected == "invalid_token", c.Name == "test018_unbound_variables_in_rule":
			equal(t, c.Name, r.Error.Code, "INVALID_LICENSE")
		default:
			equal(t, c.Name, r.Error.Code, "POLICY_VIOLATION")
			equal(t, c.Name+" is an error", strings.Contains(r.body, "an expression") || strings.Contains(r.body, "shadows"), c.Expected == "evaluation_error")
		}
	}
	equal(t, "the warning of the policy that shadows a variable", g.log.has("denies every request"), true)
}

// Keygen's published responses are too old for a gateway to take as answers, so
// packages verify and keygen test those.
func TestKeygensPublishedKeysAndFiles(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	for _, v := range vectors.Load[vectors.KeygenCase](t, "keygen.json") {
		in, want := v.Input, v.Expected
		args := []string{"license", "inspect", "--format", "json", "--public-key", v.PublicKey.Value}
		switch {
		case in.Key != "":
			args = append(args, "--scheme", in.Scheme, in.Key)
		case in.Certificate != "":
			g.write("file.lic", in.Certificate)
			args = append(args, "--file", "file.lic", "--fingerprint", in.Fingerprint, in.LicenseKey)
		default:
			continue
		}
		if !want.Authentic {
			g.fails("altered", args...)
			continue
		}
		var got struct {
			Status       string
			Verified     bool
			Entitlements []string
			ID           string    `json:"license_id"`
			Expiry       time.Time `json:"expires_at"`
		}
		out, _, err := g.try(args...)
		check(t, json.Unmarshal([]byte(out), &got))
		expired := slices.ContainsFunc([]time.Time{want.LicenseExpiry, want.Meta.Expiry}, func(at time.Time) bool { return !at.IsZero() && at.Before(time.Now()) })
		if !got.Verified || got.ID != want.LicenseID || !got.Expiry.Equal(want.LicenseExpiry) || !slices.Equal(got.Entitlements, want.Entitlements) ||
			(got.Status == "expired") != expired || (err != nil) != expired {
			t.Errorf("%s: got %+v, %v; want %+v", v.Name, got, err, want)
		}
	}
}
