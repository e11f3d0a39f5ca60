package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestKeygenAirGapped(t *testing.T) {
	t.Parallel()
	s, product, dir := keygentest.NewSigner("ECDSA_P256_SIGN"), uuid.NewString(), t.TempDir()
	g := start(t, setup{license: fmt.Sprintf("keygen {\npublic_key %s\nproduct %s\noffline\nfiles %s\n}\nrequire /pro PRO", s.PublicKey(), product, dir)})
	past := time.Now().Add(-time.Hour)
	signed := s.Key(keygentest.KeyData("signed", product, time.Time{}))
	equal(t, "id", g.get("/", signed).passes().Header.Get("X-License-Id"), "signed")
	g.get("/pro", signed).denied(403, "FEATURE_DISABLED")
	g.get("/", s.Key(keygentest.KeyData("old", product, past))).denied(403, "LICENSE_EXPIRED")
	g.get("/", s.Key("a@example.com")).denied(403, "INVALID_LICENSE").says("names no license")

	const key = "AAAAAA-BBBBBB-CCCCCC-V3"
	path := filepath.Join(dir, key+".lic")
	g.get("/", key).denied(403, "INVALID_LICENSE")
	install := func(code string, f keygentest.File) {
		f.ID, f.Key, f.Product, f.Encrypt = "filed", key, product, true
		check(t, os.WriteFile(path, []byte(s.File(f)), 0o600))
		eventually(t, code, func() bool { return strings.Contains(g.get("/pro", key).body, code) })
	}
	install("LICENSE_SUSPENDED", keygentest.File{Suspended: true})
	install("its file ran out", keygentest.File{FileExpiry: past})
	install("filed", keygentest.File{Entitlements: []string{"PRO"}, Metadata: map[string]string{"tollgateQuota": "1 total"}})
	g.get("/pro", key).denied(402, "USAGE_LIMIT_EXCEEDED")

	for want, args := range map[string][]string{"PRO": {"--file", path, key}, "ECDSA_P256_SIGN": {signed}} {
		out := g.cli(append([]string{"license", "inspect", "--public-key", s.PublicKey()}, args...)...)
		equal(t, "inspect shows "+want, strings.Contains(out, want) && strings.Contains(out, " valid\n"), true)
	}
	g.fails("the file is encrypted", "license", "inspect", "--file", path)

	check(t, os.Remove(path))
	eventually(t, "removal", func() bool { return strings.Contains(g.get("/", key).body, "INVALID_LICENSE") })
	g.keepsSecret(key, signed)
}

func TestForgedSignedKeyCostsNoCall(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "")})
	data := keygentest.KeyData("a", kg.Product, time.Time{})
	g.get("/", keygentest.NewSigner("ED25519_SIGN").Key(data)).denied(403, "INVALID_LICENSE")
	equal(t, "calls", kg.Calls().Total, 0)
	g.get("/", kg.Add(keygentest.License{Key: kg.Signer().Key(data), Suspended: true}).Key).denied(403, "LICENSE_SUSPENDED")
	// No public key here can judge this one, so Keygen does.
	g.get("/", kg.Add(keygentest.License{Key: keygentest.NewSigner("ECDSA_P256_SIGN").Key(data)}).Key).passes()
}
