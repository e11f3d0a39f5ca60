package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
)

func keysatOnlineBlock(ks *keysattest.Server, more string) string {
	return fmt.Sprintf("keysat {\nurl %s\npublic_key %s\nproduct %s\n%s\n}", ks.URL, ks.PublicKey, ks.Product, more)
}

func TestKeysatOnlineFollowsTheServer(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := start(t, setup{license: keysatOnlineBlock(ks, "ttl 1s\ndeny_trials") + "\nrequire /pro pro"})
	lic := ks.Add(keysattest.License{Trial: true})
	becomes := func(target, code string, change func(*keysattest.License)) {
		ks.Update(lic.ID, change)
		eventually(t, "the code is "+code, func() bool { return g.get(target, lic.Key).Error.Code == code })
	}
	g.get("/", lic.Key).denied(403, "INVALID_LICENSE").says("trial")
	becomes("/pro", "FEATURE_DISABLED", func(l *keysattest.License) { l.Trial = false })
	becomes("/pro", "", func(l *keysattest.License) { l.Entitlements = []string{"pro"} })
	equal(t, "entitlements", g.get("/pro", lic.Key).passes().Header.Get("X-License-Entitlements"), "pro")
	becomes("/", "LICENSE_SUSPENDED", func(l *keysattest.License) { l.Status = "suspended" })
	becomes("/", "", func(l *keysattest.License) { l.Status = "active" })
	becomes("/", "LICENSE_REVOKED", func(l *keysattest.License) { l.Status = "revoked" })

	past := time.Now().Add(-time.Hour).Truncate(time.Second)
	g.get("/", ks.Add(keysattest.License{ExpiresAt: past}).Key).denied(403, "LICENSE_EXPIRED")
	inGrace := g.get("/", ks.Add(keysattest.License{ExpiresAt: past, Grace: 2 * time.Hour}).Key).passes()
	equal(t, "expiry", inGrace.Header.Get("X-License-Expires"), past.Add(2*time.Hour).UTC().Format(time.RFC3339))
}

func TestKeysatOnlineSeats(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := start(t, setup{license: keysatOnlineBlock(ks, "")})
	lic := ks.Add(keysattest.License{MaxMachines: 2})
	for range 2 {
		g.get("/", lic.Key, "X-License-Fingerprint: a").passes()
		g.get("/", lic.Key, "X-License-Fingerprint: b").passes()
		g.get("/", lic.Key, "X-License-Fingerprint: c").denied(403, "INVALID_LICENSE").says("seats")
		g.get("/", lic.Key).passes()
	}
	equal(t, "calls", len(ks.Requests()), 4)
	g.reload(setup{license: keysatOnlineBlock(ks, "require_fingerprint")})
	g.get("/", lic.Key).denied(403, "INVALID_LICENSE").says("X-License-Fingerprint")
	g.get("/", lic.Key, "X-License-Fingerprint: a").passes()
}

func TestKeysatOnlineOutage(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := start(t, setup{license: keysatOnlineBlock(ks, "")})
	known, revoked := ks.Add(keysattest.License{}), ks.Add(keysattest.License{Status: "revoked"})
	respelled := "LIC1-" + strings.ToLower(known.Key[5:])
	g.get("/", respelled).passes()
	g.get("/", known.Key).passes()
	g.get("/", issue().key).denied(403, "INVALID_LICENSE")
	equal(t, "calls", len(ks.Requests()), 1)
	g.get("/", revoked.Key).denied(403, "LICENSE_REVOKED")

	limited := ks.Add(keysattest.License{})
	ks.Drain(limited.Key, time.Hour)
	g.get("/", limited.Key).is(503)
	g.get("/", ks.Add(keysattest.License{}).Key).is(503)
	equal(t, "calls with the pause", len(ks.Requests()), 3)

	ks.Stop()
	g.restart()
	g.get("/", known.Key).passes()
	g.get("/", respelled).passes()
	g.get("/", revoked.Key).denied(403, "LICENSE_REVOKED")
	g.get("/", limited.Key).is(503)
	g.keepsSecret(known.Key, respelled, revoked.Key, limited.Key)
}

func TestKeysatOnlineNeedsHTTPS(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: strings.Replace(keysatBlock, "}", "url http://keysat.invalid\n}", 1)})
	g.fails("https", "validate", "--config", "Caddyfile")
}

func TestKeysatOnlineGraceEnds(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g, lic := start(t, setup{license: keysatOnlineBlock(ks, "ttl 1s\noffline_grace 1s")}), ks.Add(keysattest.License{})
	g.get("/", lic.Key).passes()
	ks.Stop()
	eventually(t, "the grace has ended", func() bool { return g.get("/", lic.Key).status != 200 })
	g.get("/", lic.Key).denied(503, "VALIDATION_ERROR")
}
