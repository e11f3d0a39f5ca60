package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// An issuing makes a license that ends at expiry, or never if that is zero.
type issuing func(expiry time.Time, entitlements ...string) license

// A kind of license gives its source's block and a way to make licenses for it.
type kind func(t *testing.T) (block string, issue issuing)

var kinds = map[string]kind{
	"LIC1": func(*testing.T) (string, issuing) {
		return "KEYSAT", func(expiry time.Time, entitlements ...string) license {
			return issueWith(issuerKey, keysat.Terms{ExpiresAt: expiry, Entitlements: entitlements})
		}
	},
	"Keygen online": func(t *testing.T) (string, issuing) {
		kg := keygentest.NewServer(t)
		return keygenBlock(kg, ""), func(expiry time.Time, entitlements ...string) license {
			lic := kg.Add(keygentest.License{Expiry: expiry, Entitlements: entitlements})
			return license{lic.ID, lic.Key}
		}
	},
	"Keygen signed key": func(*testing.T) (string, issuing) {
		signer, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
		block := fmt.Sprintf("keygen {\npublic_key %s\nproduct %s\noffline\n}", signer.PublicKey(), product)
		return block, func(expiry time.Time, _ ...string) license {
			id := uuid.NewString()
			return license{id, signer.Key(keygentest.KeyData(id, product, expiry))}
		}
	},
	"Keygen file": func(t *testing.T) (string, issuing) {
		signer, product, dir := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString(), t.TempDir()
		block := fmt.Sprintf("keygen {\npublic_key %s\nproduct %s\noffline\nfiles %s\n}", signer.PublicKey(), product, dir)
		return block, func(expiry time.Time, entitlements ...string) license {
			f := keygentest.File{ID: uuid.NewString(), Key: "KEY-" + uuid.NewString(), Product: product, Expiry: expiry, Entitlements: entitlements}
			check(t, os.WriteFile(filepath.Join(dir, f.ID+".lic"), []byte(signer.File(f)), 0o600))
			return license{f.ID, f.Key}
		}
	},
	"Biscuit": func(*testing.T) (string, issuing) {
		return biscuitBlock(""), func(expiry time.Time, entitlements ...string) license {
			token := must(capability.Mint(issuerKey, capability.Grant{ExpiresAt: expiry, Entitlements: entitlements}))
			return license{blockIDs(token)[0], token}
		}
	},
}

// forEachKind runs test for each kind of license, side by side.
func forEachKind(t *testing.T, test func(t *testing.T, block string, issue issuing)) {
	for name, kind := range kinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			block, issue := kind(t)
			test(t, block, issue)
		})
	}
}

var never time.Time

func TestLimitsForEveryKindOfLicense(t *testing.T) {
	t.Parallel()
	forEachKind(t, func(t *testing.T, block string, issue issuing) {
		limits := func(lines string) setup { return setup{license: block + "\nusage_endpoint /usage\n" + lines} }
		lic, pro := issue(never), issue(never, "pro")
		g := start(t, limits("quota 9 total\nquota 50 license_month\ncost /dear 4\nplan pro {\nquota 20 total\n}"))
		g.get("/status/500", lic.key).is(500)
		g.get("/dear", lic.key).has("X-RateLimit-Limit", "9").has("X-RateLimit-Remaining", "5").passes()
		got := atOnce(40, func(int) *reply { return g.get("/", lic.key) })
		equal(t, "statuses", fmt.Sprint(got), "map[200:5 402:35]")
		g.hasUsed(lic.key, 9)
		equal(t, "id", g.standing(lic.key).LicenseID, lic.id)
		equal(t, "billed", g.billed(lic.id).Used, 9)
		if len(g.standing(pro.key).Entitlements) > 0 { // a signed key carries none
			g.get("/", pro.key).has("X-RateLimit-Limit", "20").passes()
		} else {
			equal(t, "the kind with no entitlements", t.Name(), "TestLimitsForEveryKindOfLicense/Keygen_signed_key")
		}
		g.restart()
		g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")

		g.reload(limits("meter second\nquota 9 total\nrate 2 1h\nconcurrency 1"))
		answer, _ := g.hold(lic.key)
		g.get("/", lic.key).denied(429, "CONCURRENCY_LIMITED").has("Retry-After", "1")
		g.upstream.release()
		(<-answer).passes()
		eventually(t, "the slot is free", func() bool { return g.limit(lic.key, "concurrency").Used == 0 })
		g.get("/", lic.key).passes()
		eventually(t, "the slot is free again", func() bool { return g.limit(lic.key, "concurrency").Used == 0 })
		g.get("/", lic.key).denied(429, "RATE_LIMITED").waits("Retry-After", time.Hour)
		g.hasUsed(lic.key, 2)
	})
}

func TestLicenseMonthBeginsOnTheDayOfIssue(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: metered + keygenBlock(kg, "") + "\n" + biscuitBlock("") + "\nquota 1 license_month"})
	endOfJanuary := time.Date(2024, 1, 31, 23, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		key string
		// toFirst is the days from a reset to the first of a month.
		toFirst int
	}{
		"LIC1":    {issueWith(issuerKey, keysat.Terms{IssuedAt: endOfJanuary}).key, 1},
		"Keygen":  {kg.Add(keygentest.License{Created: endOfJanuary}).Key, 1},
		"Biscuit": {mint(), 0},
	} {
		g.allows(1, "/", c.key).denied(402, "USAGE_LIMIT_EXCEEDED").waits("Retry-After", 31*24*time.Hour)
		equal(t, name, g.limit(c.key, "quota").ResetsAt.AddDate(0, 0, c.toFirst).Format("02 15:04:05"), "01 00:00:00")
	}
}

func streamSite(t *testing.T, block string) setup {
	return setup{site: "license {\n" + block + "\nusage_endpoint /usage\nquota 100 total\nconcurrency 20\n}\nreverse_proxy UPSTREAM" + grpcRoute(t)}
}

func TestRevocationForEveryKindOfLicense(t *testing.T) {
	t.Parallel()
	forEachKind(t, func(t *testing.T, block string, issue issuing) {
		lic, bystander := issue(never), issue(never)
		g := start(t, streamSite(t, block))
		g.openSocket(bystander.key)
		wait := g.openStreams(lic.key)
		eventually(t, "all streams are open", func() bool { return g.limit(lic.key, "concurrency").Used == streamKinds })
		g.revoke(lic.id)
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		wait("LICENSE_REVOKED")
		equal(t, "billed", g.billed(lic.id).Used, streamKinds)

		g.kill()
		g.run()
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		g.get("/", bystander.key).passes()
		g.restore(lic.id)
		g.get("/", lic.key).passes()
		equal(t, "used", g.limit(lic.key, "quota").Used, streamKinds+1)
	})
}

func TestExpiryCutsStreamsOfEveryKindOfLicense(t *testing.T) {
	t.Parallel()
	forEachKind(t, func(t *testing.T, block string, issue issuing) {
		bystander := issue(never)
		g := start(t, streamSite(t, block))
		g.openSocket(bystander.key)
		lic := issue(time.Now().Add(8 * time.Second))
		eventually(t, "the license is known", func() bool { return g.get("/usage", lic.key).status == 200 })
		g.openStreams(lic.key)("LICENSE_EXPIRED")
		g.get("/", lic.key).denied(403, "LICENSE_EXPIRED")
		equal(t, "billed", g.billed(lic.id).Used, streamKinds)
	})
}
