package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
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

// askBridgeWith is [gateway.askBridge] for the profile pro, with further members of the body.
func (g *gateway) askBridgeWith(route, key, members string) *reply {
	body := fmt.Sprintf(`{"profileId":"pro","licenseKey":%q,%s}`, key, members)
	return g.do(g.request(http.MethodPost, "/v1/"+route, "", strings.NewReader(body), "Content-Type: application/json", "X-Bridge-Token: "+envCanary))
}

func TestBridgeChecksTheFingerprint(t *testing.T) {
	t.Parallel()
	g, kg := startBridge(t)
	const valid, invalid = `"valid":true`, `"stateCode":"INVALID_LICENSE"`
	const activated, other = `"fingerprint":"activated"`, `"fingerprint":"other"`
	pro := []string{"PRO"}
	key := kg.Add(keygentest.License{Entitlements: pro, Fingerprints: []string{"activated"}}).Key

	g.askBridge("validate-key", "pro", key).says(valid)
	g.askBridgeWith("validate-key", key, `"fingerprint":null`).says(valid)
	g.askBridgeWith("validate-key", key, activated).says(valid)
	g.askBridgeWith("check-access", key, activated).says(valid)
	g.askBridgeWith("record-use", key, activated).is(200)
	for _, machine := range []string{other, `"fingerprint":""`} {
		g.askBridgeWith("check-access", key, machine).is(200).says(invalid)
		g.askBridgeWith("validate-key", key, machine).is(200).says(invalid)
		g.askBridgeWith("record-use", key, machine).is(403)
	}
	g.askBridgeWith("validate-key", key, `"fingerprint":["other"]`).is(422).says("fingerprint")
	g.askBridgeWith("validate-key", kg.Add(keygentest.License{Entitlements: pro}).Key, other).says(invalid)
	scoped := kg.Add(keygentest.License{Entitlements: pro, Fingerprints: []string{"activated"}, RequireScopes: []string{"fingerprint"}})
	g.askBridgeWith("validate-key", scoped.Key, activated).says(valid)

	const warning = "members other than"
	equal(t, "warnings about sound requests", g.log.count(warning), 0)
	for range 2 {
		g.askBridgeWith("validate-key", key, `"finger_print":"other"`).says(valid)
	}
	kg.Stop()
	g.terminate()
	equal(t, "warnings about a misspelling", g.log.count(warning), 1)

	g.runBridge()
	g.askBridgeWith("validate-key", key, activated).says(valid, `"fromCache":true`)
	g.askBridgeWith("validate-key", key, other).is(502)
	g.askBridgeWith("check-access", key, other).says(invalid)
}

func TestBridgeChecksTheFingerprintOfAKeyWithALicenseFile(t *testing.T) {
	t.Parallel()
	kg, signer, files := keygentest.NewServer(t), keygentest.NewSigner("ED25519_SIGN"), t.TempDir()
	lic := kg.Add(keygentest.License{Fingerprints: []string{"activated"}})
	file := signer.File(keygentest.File{ID: lic.ID, Key: lic.Key, Product: lic.Product})
	check(t, os.WriteFile(filepath.Join(files, "a.lic"), []byte(file), 0o600))
	source := strings.Replace(keygenBlock(kg, "files "+files), kg.PublicKey, kg.PublicKey+" "+signer.PublicKey(), 1)
	g := start(t, setup{site: "license_bridge {\nprofile pro {\n" + source + "\n}\n}"})

	g.askBridge("validate-key", "pro", lic.Key).says(`"valid":true`)
	equal(t, "calls for the file alone", kg.Calls().Total, 0)
	g.askBridgeWith("validate-key", lic.Key, `"fingerprint":"other"`).says(`"valid":false`)
	g.askBridgeWith("validate-key", lic.Key, `"fingerprint":"activated"`).says(`"valid":true`)
}
