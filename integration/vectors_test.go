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
		if c.Supported && c.Code != "" {
			policy = c.Code
		}
		fmt.Fprintf(&site, "license /%d {\nbiscuit {\npublic_key %s\npolicy `%s`\n}\n}\n", i, rootKey, policy)
	}
	g := start(t, setup{site: site.String() + "reverse_proxy UPSTREAM"})
	for i, c := range cases {
		want := 403
		if c.Supported && c.Expected == "allow" {
			want = 200
		}
		equal(t, c.Name, g.get(fmt.Sprint("/", i), c.Token).status, want)
	}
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
