package integration

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestKeysatWebhookWithAURL(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	g := start(t, setup{license: keysatOnlineBlock(ks, "webhook /hook the-secret") + "\nrequire /pro pro"})
	lic := ks.Add(keysattest.License{})
	announce := func(event string, change func(*keysattest.License)) {
		ks.Update(lic.ID, change)
		body := fmt.Sprintf(`{"event_type":%q,"timestamp":%q,"data":{"license_id":%q}}`, event, time.Now().Format(time.RFC3339Nano), lic.ID)
		mac := hmac.New(sha256.New, []byte("the-secret"))
		mac.Write([]byte(body))
		g.do(g.request(http.MethodPost, "/hook", "", strings.NewReader(body), fmt.Sprintf("X-Keysat-Signature: sha256=%x", mac.Sum(nil)))).is(204)
	}
	g.get("/pro", lic.Key).denied(403, "FEATURE_DISABLED")
	announce("license.tier_changed", func(l *keysattest.License) { l.Entitlements = []string{"pro"} })
	g.get("/pro", lic.Key).passes()
	announce("license.suspended", func(l *keysattest.License) { l.Status = "suspended" })
	g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
	announce("license.unsuspended", func(*keysattest.License) {}) // the server has the last word
	g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
	announce("license.unsuspended", func(l *keysattest.License) { l.Status = "active" })
	g.get("/", lic.Key).passes()
}

func TestKeygenWebhookAlgorithms(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := prepare(t, setup{license: strings.Replace(keygenBlock(kg, "webhook /hook"), kg.PublicKey, kg.PublicKey+" ec.pem rsa.pem", 1)})
	g.write("ec.pem", kg.PublicKeyFor("ecdsa-p256"))
	g.write("rsa.pem", kg.PublicKeyFor("rsa-sha256"))
	g.run()
	for _, algorithm := range []string{"ecdsa-p256", "rsa-sha256", "rsa-pss-sha256"} {
		lic := kg.Add(keygentest.License{})
		g.get("/", lic.Key).passes()
		kg.Suspend(lic.Key)
		event, endpoint := kg.Event("license.suspended", lic.ID), "http://"+g.address+"/hook"
		g.do(kg.DeliveryWith(algorithm, endpoint+"?other", event)).is(204)
		g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
		misdirected := kg.DeliveryWith(algorithm, endpoint+"?other", event)
		misdirected.URL.RawQuery = ""
		g.do(misdirected).is(401)
	}
}

func licenseFiles(t *testing.T, signer *keygentest.Signer, files ...keygentest.File) string {
	dir := t.TempDir()
	for _, f := range files {
		check(t, os.WriteFile(filepath.Join(dir, f.ID+".lic"), []byte(signer.File(f)), 0o600))
	}
	return dir
}

func TestMaxUsesFromAFile(t *testing.T) {
	t.Parallel()
	s, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
	dir := licenseFiles(t, s, keygentest.File{ID: "capped", Key: "KEY", Product: product, MaxUses: new(2), Encrypt: true})
	g := start(t, setup{license: fmt.Sprintf("keygen {\npublic_key %s\nproduct %s\noffline\nfiles %s\n}", s.PublicKey(), product, dir)})
	g.get("/", "KEY").passes()
	for range 3 {
		g.get("/status/500", "KEY").is(500)
	}
	g.restart()
	g.get("/", "KEY").passes()
	g.get("/", "KEY").denied(402, "USAGE_LIMIT_EXCEEDED").says("lifetime cap of 2")
}

func TestFilesWithoutOffline(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	filed, lapsed := kg.Add(keygentest.License{}), kg.Add(keygentest.License{})
	dir := licenseFiles(t, kg.Signer(),
		keygentest.File{ID: filed.ID, Key: filed.Key, Product: kg.Product},
		keygentest.File{ID: lapsed.ID, Key: lapsed.Key, Product: kg.Product, FileExpiry: time.Now().Add(-time.Hour)},
		keygentest.File{ID: "bound", Key: "BOUND", Product: kg.Product, Fingerprint: "one"})
	with := func(more string) setup { return setup{license: keygenBlock(kg, "files "+dir+"\n"+more)} }
	g := start(t, with(""))
	g.get("/", filed.Key).passes()
	equal(t, "calls for a current file", kg.Calls().Total, 0)
	g.get("/", lapsed.Key).passes()
	g.get("/", kg.Add(keygentest.License{}).Key).passes()
	equal(t, "calls for an expired file and for none", kg.Calls().Total, 2)

	g.reload(with("policy " + uuid.NewString()))
	g.get("/", filed.Key).denied(403, "INVALID_LICENSE").says("policy")
	g.reload(with("require_fingerprint"))
	g.get("/", filed.Key).denied(403, "INVALID_LICENSE").says("X-License-Fingerprint")
	g.get("/", "BOUND", "X-License-Fingerprint: one").passes()
}
