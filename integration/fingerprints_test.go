package integration

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/keysat/keysattest"
)

func TestKeySentAsItsOwnFingerprint(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := start(t, setup{license: keysatOnlineBlock(ks, "")})
	first, second := ks.Add(keysattest.License{}), ks.Add(keysattest.License{})
	revoked := ks.Add(keysattest.License{Status: "revoked"})
	send := func(key string) *reply { return g.get("/", key, "X-License-Fingerprint: "+key) }
	bothAreThemselves := func() {
		for _, lic := range []keysattest.License{first, second} {
			equal(t, "the license", send(lic.Key).passes().Header.Get("X-License-Id"), lic.ID)
		}
	}
	bothAreThemselves()
	send(revoked.Key).denied(403, "LICENSE_REVOKED")

	ks.Stop()
	g.restart()
	bothAreThemselves()
	send(revoked.Key).denied(503, "VALIDATION_ERROR")
	g.keepsSecret(first.Key, second.Key, revoked.Key)
}
