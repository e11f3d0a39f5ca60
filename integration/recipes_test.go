package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// startRecipe runs the first site after a heading in the recipes, with pairs of old and new text.
func startRecipe(t *testing.T, heading string, pairs ...string) *gateway {
	site := regexp.MustCompile(`(?s)` + heading + "\n.*?```caddyfile\n\\S+ \\{\n(.*?)\n\\}\n").FindSubmatch(must(os.ReadFile("../docs/recipes.md")))[1]
	return start(t, setup{site: strings.NewReplacer(append(pairs, "localhost:3000", "UPSTREAM")...).Replace(string(site))})
}

func TestRecipeOfAnAppliance(t *testing.T) {
	t.Parallel()
	s, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
	dir := licenseFiles(t, s,
		keygentest.File{ID: "full", Key: "FULL", Product: product, Entitlements: []string{"REPORTS"}, Encrypt: true},
		keygentest.File{ID: "basic", Key: "BASIC", Product: product, Encrypt: true})
	g := startRecipe(t, "An air-gapped appliance",
		"{env.KEYGEN_PUBLIC_KEY}", s.PublicKey(), "{env.KEYGEN_PRODUCT}", product, "{$LICENSE_DIR:.}", dir)
	g.get("/reports/1", "", "Authorization: License FULL").passes()
	g.get("/", "BASIC").passes()
	g.get("/reports/1", "BASIC").denied(403, "FEATURE_DISABLED")
	g.get("/", s.Key(keygentest.KeyData("unfiled", product, time.Time{}))).denied(403, "INVALID_LICENSE").says("no license file")
}

func TestRecipeOfAShop(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := startRecipe(t, "A shop on Keysat", "https://licensing.example.com", ks.URL,
		"keys/issuer.pub", ks.PublicKey, "{env.KEYSAT_PRODUCT}", ks.Product, "{env.KEYSAT_WEBHOOK_SECRET}", "the-secret")
	const machine = "X-License-Fingerprint: one"
	lic := ks.Add(keysattest.License{MaxMachines: 1})
	g.get("/license/usage", lic.Key, machine).is(200).says(`"limit":1000,`)
	g.get("/export/1", lic.Key, machine).denied(403, "FEATURE_DISABLED")
	g.get("/", lic.Key, "X-License-Fingerprint: two").denied(403, "INVALID_LICENSE").says("seat")
	ks.Update(lic.ID, func(l *keysattest.License) { l.Entitlements = []string{"pro"} })
	g.deliverKeysat("/hooks/keysat", "the-secret", keysatEvent("license.tier_changed", lic.ID, time.Now())).is(204)
	g.get("/export/1", lic.Key, machine).passes()
	g.get("/license/usage", lic.Key, machine).is(200).says(`"limit":50000,`)
}
