package integration

import (
	"crypto/ed25519"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

func TestKeysatVerdicts(t *testing.T) {
	t.Parallel()
	_, next, _ := ed25519.GenerateKey(nil)
	_, stranger, _ := ed25519.GenerateKey(nil)
	g := start(t, setup{license: `keysat {
		public_key ` + issuerPublic + " " + hex.EncodeToString(next.Public().(ed25519.PublicKey)) + `
		product demo
	}`})

	expiry := time.Now().Add(time.Hour).Truncate(time.Second)
	lic := issueWith(issuerKey, keysat.Terms{Entitlements: []string{"pro", "a,b c"}, ExpiresAt: expiry, Trial: true})
	got := g.get("/x?a=1", lic.key).passes()
	equal(t, "target", got.Target, "/x?a=1")
	for name, want := range map[string]string{
		"X-License-Id": lic.id, "X-License-Entitlements": "pro,a%2Cb%20c", "X-License-Trial": "true",
		"X-License-Expires": expiry.UTC().Format(time.RFC3339), "Authorization": "",
	} {
		equal(t, name, got.Header.Get(name), want)
	}
	g.get("/", "", "Authorization: license "+lic.key).passes()
	g.get("/", issueWith(next, keysat.Terms{}).key).passes()
	bound := issueWith(issuerKey, keysat.Terms{Fingerprint: "machine-1"})
	g.get("/", bound.key, "X-License-Fingerprint: machine-1").passes()

	before := g.upstream.calls.Load()
	g.get("/", "").denied(401, "MISSING_LICENSE").has("WWW-Authenticate", `Bearer realm="license"`).says("Authorization: Bearer <key>")
	g.get("/", "nonsense").denied(403, "INVALID_LICENSE")
	g.get("/", lic.key[:len(lic.key)-9]).denied(403, "INVALID_LICENSE")
	g.get("/", issueWith(stranger, keysat.Terms{}).key).denied(403, "INVALID_LICENSE")
	g.get("/", issueWith(issuerKey, keysat.Terms{Product: must(keysat.ProductID("other"))}).key).denied(403, "INVALID_LICENSE").says("another product")
	g.get("/", issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(-time.Minute)}).key).denied(403, "LICENSE_EXPIRED")
	g.get("/", bound.key).denied(403, "INVALID_LICENSE").says("X-License-Fingerprint")
	g.get("/", bound.key, "X-License-Fingerprint: machine-2").denied(403, "INVALID_LICENSE")
	equal(t, "denied requests that reached the upstream", g.upstream.calls.Load()-before, 0)
}

func TestCachedKeyExpires(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	lic := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(3 * time.Second)})
	g.get("/", lic.key).passes()
	eventually(t, "the key has expired", func() bool { return g.get("/", lic.key).Error.Code == "LICENSE_EXPIRED" })
}

func TestSellingWithNoServer(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "keysat {\npublic_key keys/issuer.pub\nproduct shop\ndeny_trials\n}\nrequire pro"})
	g.cli("license", "keygen", "--out", "keys")
	g.run()
	sell := func(flags ...string) string {
		return strings.TrimSpace(g.cli(append([]string{"license", "issue", "--key", "keys/issuer.key", "--product", "shop"}, flags...)...))
	}
	g.get("/", sell("--entitlement", "pro", "--expires", "30d")).passes()
	g.get("/", sell()).denied(403, "FEATURE_DISABLED").says("pro")
	g.get("/", sell("--entitlement", "pro", "--trial")).denied(403, "INVALID_LICENSE").says("trial")
}
