package integration

import (
	"encoding/binary"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/coder/websocket"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const siteFile = "license.key"

func siteLine(options string) string {
	return "\nsite_license " + siteFile + " {\n" + options + "\n}\n"
}

// startWithSiteLicense runs a gateway whose site license is there from the start.
func startWithSiteLicense(t *testing.T, s setup, text string) *gateway {
	t.Helper()
	g := prepare(t, s)
	g.write(siteFile, text)
	g.run()
	return g
}

// expiringIn returns a license that ends after d, which may be negative.
func expiringIn(d time.Duration, entitlements ...string) license {
	return issueWith(issuerKey, keysat.Terms{IssuedAt: time.Now().Add(-400 * 24 * time.Hour), ExpiresAt: time.Now().Add(d), Entitlements: entitlements})
}

// saveSiteLicense replaces the file by hand, and waits until a request's answer has want in it.
func (g *gateway) saveSiteLicense(text, want string, headers ...string) *reply {
	g.t.Helper()
	g.write(siteFile, text)
	var r *reply
	eventually(g.t, "the answer has "+want, func() bool {
		r = g.get("/", "", headers...)
		return strings.Contains(r.body, want)
	})
	return r
}

// socketWith opens a WebSocket with the given header lines.
func (g *gateway) socketWith(headers ...string) *websocket.Conn {
	g.t.Helper()
	options := &websocket.DialOptions{HTTPHeader: g.request(http.MethodGet, "/", "", nil, headers...).Header}
	conn, _, err := websocket.Dial(g.t.Context(), "ws://"+g.address+"/socket", options) //nolint:bodyclose // the library does
	check(g.t, err)
	g.t.Cleanup(func() { _ = conn.CloseNow() })
	equal(g.t, "the socket echoes", stillEchoes(g.t, conn), true)
	return conn
}

func stillEchoes(t *testing.T, conn *websocket.Conn) bool {
	if conn.Write(t.Context(), websocket.MessageText, []byte("hello")) != nil {
		return false
	}
	_, _, err := conn.Read(t.Context())
	return err == nil
}

func TestSiteLicenseFollowsItsFile(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nrequire /pro pro\npublic /health" + siteLine(`contact "the help desk"`)})
	g.get("/", issue().key).denied(401, "MISSING_LICENSE").says("no license is installed", "ask the help desk")
	g.get("/health", "").passes()
	equal(t, "the log says so", g.log.has("no site license is installed"), true)

	basic, pro := issue(), issue("pro")
	g.saveSiteLicense(basic.key, basic.id)
	got := g.get("/", "the application's own", "X-License-Notice: forged").passes()
	equal(t, "Authorization", got.Header.Get("Authorization"), "Bearer the application's own")
	equal(t, "notice", got.Header.Get("X-License-Notice"), "")
	g.get("/pro", pro.key).denied(403, "FEATURE_DISABLED")
	socket := g.socketWith()

	var notepad []byte
	for _, unit := range utf16.Encode([]rune("\ufeffYour license key:\r\n\r\n" + pro.key[:70] + "\r\n" + pro.key[70:] + "\r\n")) {
		notepad = binary.LittleEndian.AppendUint16(notepad, unit)
	}
	g.saveSiteLicense(string(notepad), pro.id)
	g.get("/pro", "").passes()
	g.revoke(basic.id)

	g.write(siteFile, pro.key[:len(pro.key)/2])
	eventually(t, "the bad file is reported", func() bool { return g.log.has("stays in effect") })
	g.get("/pro", "").passes()
	status := g.cli("license", "status", "--address", g.admin())
	equal(t, "status: "+status, strings.Contains(status, pro.id) && strings.Contains(status, "FILE NOT IN EFFECT"), true)
	equal(t, "a socket outlasts a renewal", stillEchoes(t, socket), true)
	explained := g.cli("license", "explain", "--address", g.admin(), "http://"+g.address+"/pro")
	equal(t, "explain: "+explained, strings.Contains(explained, "the site license") && strings.Contains(explained, pro.id), true)

	check(t, os.Remove(filepath.Join(g.dir, siteFile)))
	eventually(t, "the socket is cut", func() bool { return !stillEchoes(t, socket) })
	g.get("/", "").denied(401, "MISSING_LICENSE")
	g.keepsSecret(basic.key, pro.key[:len(pro.key)/2])

	g.write(siteFile, pro.key[:len(pro.key)/2])
	g.restart()
	g.get("/", "").denied(403, "INVALID_LICENSE").says("installed on this server", "ask the help desk")
}

func TestSiteLicenseWarnsAndHasAGrace(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	g := start(t, setup{license: "KEYSAT" + siteLine("warn 14d\ngrace 7d")})
	for left, want := range map[time.Duration]string{15 * day: "", 13 * day: "expiring", -6 * day: "grace"} {
		lic := expiringIn(left)
		h := g.saveSiteLicense(lic.key, lic.id).passes().Header
		equal(t, "notice", h.Get("X-License-Notice"), want)
		if want != "" {
			equal(t, "grace", must(time.Parse(time.RFC3339, h.Get("X-License-Grace-Ends"))).Sub(must(time.Parse(time.RFC3339, h.Get("X-License-Expires")))), 7*day)
		}
	}
	socket := g.socketWith()
	g.saveSiteLicense(expiringIn(-7*day-time.Minute).key, "LICENSE_EXPIRED")
	eventually(t, "the socket is cut", func() bool { return !stillEchoes(t, socket) })

	revoked := expiringIn(-day)
	g.revoke(revoked.id)
	g.saveSiteLicense(revoked.key, "LICENSE_REVOKED")
}

func TestSiteLicenseFromKeygenFiles(t *testing.T) {
	t.Parallel()
	const key = "AAAAA1-BBBBB2-CCCCC3-DDDDD4-V3"
	s, product := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString()
	g := start(t, setup{license: offlineBlock(s, product, "") + siteLine("grace 2d\nfingerprint server-1") + "seats header X-User"})
	file := func(f keygentest.File) string {
		f.Key, f.Product = key, product
		return s.File(f)
	}
	save := func(text, want string) *reply { return g.saveSiteLicense(text, want, "X-User: a") }
	save(file(keygentest.File{ID: "plain-file", Metadata: map[string]string{"tollgateSeats": "1"}}), "plain-file")
	g.get("/", "", "X-User: b").denied(403, "SEAT_LIMIT_EXCEEDED")
	save(key+"\n"+file(keygentest.File{ID: "encrypted-file", Encrypt: true}), "encrypted-file")
	save(file(keygentest.File{ID: "machine-file", Fingerprint: "server-1", Encrypt: true})+key, "machine-file")
	save(s.Key(keygentest.KeyData("signed-key", product, time.Time{})), "signed-key")
	ranOut := save(file(keygentest.File{ID: "ran-out", FileExpiry: time.Now().Add(-time.Hour)}), "ran-out").passes()
	equal(t, "notice", ranOut.Header.Get("X-License-Notice"), "grace")
	save(file(keygentest.File{ID: "long-ago", FileExpiry: time.Now().Add(-49 * time.Hour)}), "LICENSE_EXPIRED")
	save(file(keygentest.File{ID: "suspended", Suspended: true}), "LICENSE_SUSPENDED")
	save(file(keygentest.File{ID: "elsewhere", Fingerprint: "server-2"}), "machine").denied(403, "INVALID_LICENSE")
	forged := keygentest.NewSigner("ED25519_SIGN").File(keygentest.File{ID: "forged", Key: key, Product: product})
	save(forged, "signature").denied(403, "INVALID_LICENSE")
}

// A license server that refuses an expired license does not say what it was.
func TestSiteLicenseHasItsGraceWithALicenseServer(t *testing.T) {
	t.Parallel()
	kg, ks := keygentest.NewServer(t), keysattest.NewServer(t)
	atKeygen, atKeysat := kg.Add(keygentest.License{Entitlements: []string{"pro"}}), ks.Add(keysattest.License{Entitlements: []string{"pro"}})
	for name, c := range map[string]struct {
		source, key string
		set         func(ends time.Time, suspended bool)
	}{
		"Keygen": {keygenBlock(kg, "ttl 1s\ndenial_ttl 1s"), atKeygen.Key, func(ends time.Time, suspended bool) {
			kg.Update(atKeygen.Key, func(l *keygentest.License) { l.Expiry, l.Suspended = ends, suspended })
		}},
		"Keysat": {keysatOnlineBlock(ks, "ttl 1s\ndenial_ttl 1s"), atKeysat.Key, func(ends time.Time, suspended bool) {
			ks.Update(atKeysat.ID, func(l *keysattest.License) {
				l.ExpiresAt, l.Status = ends, map[bool]string{false: "active", true: "suspended"}[suspended]
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := startWithSiteLicense(t, setup{license: c.source + "\nrequire pro" + siteLine("grace 1d")}, c.key)
			var ends time.Time
			eventually(t, "the gateway has seen the expiry ahead", func() bool {
				if time.Until(ends) < time.Second {
					ends = time.Now().Add(5 * time.Second).Truncate(time.Second)
					c.set(ends, false)
				}
				return strings.Contains(g.get("/", "").body, ends.UTC().Format(time.RFC3339))
			})
			eventually(t, "the issuer has refused the license", func() bool {
				notice := g.get("/", "").passes().Header.Get("X-License-Notice")
				return notice == "grace" && time.Since(ends) > 3*time.Second
			})
			g.restart()
			g.get("/", "").passes()
			c.set(ends, true)
			eventually(t, "a suspension has no grace", func() bool { return g.get("/", "").Error.Code == "LICENSE_SUSPENDED" })
		})
	}
}

func TestSiteLicenseFromTheRegistryAndAToken(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + biscuitBlock("") + siteLine("")})
	made := vendor{g}.create("")
	g.saveSiteLicense(made.Key, made.LicenseID)
	g.saveSiteLicense(mint("in-a-token"), "in-a-token")
}

func TestASavedKeyAppliesOnceItsIssuerKnowsIt(t *testing.T) {
	t.Parallel()
	const key = "AAAAA1-BBBBB2-CCCCC3-DDDDD4-V3"
	kg := keygentest.NewServer(t)
	forGood := kg.Add(keygentest.License{Expiry: time.Now().Add(-time.Hour), Strategy: keygentest.MaintainAccess})
	g := startWithSiteLicense(t, setup{license: keygenBlock(kg, "denial_ttl 1s") + siteLine("warn 30d")}, forGood.Key)
	equal(t, "the notice of a license that stays valid", g.get("/", "").passes().Header.Get("X-License-Notice"), "")
	g.write(siteFile, key)
	eventually(t, "the key is refused", func() bool { return g.log.has("stays in effect") })
	renewed := kg.Add(keygentest.License{Key: key})
	eventually(t, "the key applies", func() bool { return strings.Contains(g.get("/", "").body, renewed.ID) })
}
