package integration

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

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

func offlineBlock(s *keygentest.Signer, product, more string) string {
	return fmt.Sprintf("keygen {\npublic_key %s\nproduct %s\noffline\n%s\n}", s.PublicKey(), product, more)
}

// inspects checks that a key or file is valid, and that its report has each of texts.
func (g *gateway) inspects(s *keygentest.Signer, args []string, texts ...string) {
	g.t.Helper()
	out := g.cli(append([]string{"license", "inspect", "--public-key", s.PublicKey()}, args...)...)
	for _, text := range append(texts, " valid\n") {
		equal(g.t, fmt.Sprintf("%q in %s", text, out), strings.Contains(out, text), true)
	}
}

func TestKeygenSchemesAndFileKinds(t *testing.T) {
	t.Parallel()
	for scheme, sibling := range map[string]string{
		"ED25519_SIGN": "", "ECDSA_P256_SIGN": "", "RSA_2048_JWT_RS256": "RSA_2048_PKCS1_SIGN_V2",
		"RSA_2048_PKCS1_SIGN_V2": "RSA_2048_PKCS1_PSS_SIGN_V2", "RSA_2048_PKCS1_PSS_SIGN_V2": "RSA_2048_PKCS1_SIGN_V2",
	} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			s, forger, product := keygentest.NewSigner(scheme), keygentest.NewSigner(scheme), uuid.NewString()
			past, dir := time.Now().Add(-time.Hour), t.TempDir()
			save := func(by *keygentest.Signer, f keygentest.File) {
				f.ID, f.Product, f.Entitlements = strings.ToLower(f.Key), cmp.Or(f.Product, product), []string{"PRO"}
				check(t, os.WriteFile(filepath.Join(dir, f.Key), []byte(by.File(f)), 0o600))
			}
			kinds := []keygentest.File{{Key: "PL"}, {Key: "EL", Encrypt: true}, {Key: "PM", Fingerprint: "one"}, {Key: "EM", Fingerprint: "one", Encrypt: true}}
			faults := map[string]struct {
				keygentest.File
				code string
			}{
				"-LAPSED":    {keygentest.File{Expiry: past}, "LICENSE_EXPIRED"},
				"-STALE":     {keygentest.File{FileExpiry: past}, "LICENSE_EXPIRED"},
				"-SUSPENDED": {keygentest.File{Suspended: true}, "LICENSE_SUSPENDED"},
				"-OTHER":     {keygentest.File{Product: uuid.NewString()}, "INVALID_LICENSE"},
			}
			for _, kind := range kinds {
				save(s, kind)
				for suffix, f := range faults {
					f.Key, f.Encrypt, f.Fingerprint = kind.Key+suffix, kind.Encrypt, kind.Fingerprint
					save(s, f.File)
				}
				kind.Key += "-FORGED"
				save(forger, kind)
			}
			g := start(t, setup{license: offlineBlock(s, product, "scheme "+scheme+"\nfiles "+dir) + "\nrequire /pro PRO"})

			data := keygentest.KeyData("signed", product, time.Now().Add(time.Hour))
			g.get("/", s.Key(data)).passes()
			g.get("/", forger.Key(data)).denied(403, "INVALID_LICENSE")
			g.get("/", s.Key(keygentest.KeyData("old", product, past))).denied(403, "LICENSE_EXPIRED")
			g.get("/", s.Key(keygentest.KeyData("other", uuid.NewString(), time.Time{}))).denied(403, "INVALID_LICENSE").says("product")
			g.inspects(s, []string{s.Key(data)}, scheme, product)
			g.fails("altered", "license", "inspect", "--public-key", s.PublicKey(), forger.Key(data))

			const machine = "X-License-Fingerprint: one"
			for _, kind := range kinds {
				equal(t, "id", g.get("/pro", kind.Key, machine).passes().Header.Get("X-License-Id"), strings.ToLower(kind.Key))
				g.get("/", kind.Key+"-FORGED", machine).denied(403, "INVALID_LICENSE")
				for suffix, f := range faults {
					g.get("/", kind.Key+suffix, machine).denied(403, f.code)
				}
				if kind.Fingerprint != "" {
					g.get("/", kind.Key).denied(403, "INVALID_LICENSE")
					g.get("/", kind.Key, "X-License-Fingerprint: two").denied(403, "INVALID_LICENSE")
				}
				g.inspects(s, []string{"--file", filepath.Join(dir, kind.Key), "--fingerprint", "one", kind.Key}, "PRO", product)
			}
			if sibling != "" {
				g.reload(setup{license: offlineBlock(s, product, "scheme "+sibling)})
				g.get("/", s.Key(data)).denied(403, "INVALID_LICENSE")
			}
		})
	}
}

func TestKeygenCustomKeyData(t *testing.T) {
	t.Parallel()
	s, product, site := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString(), ""
	cases := map[string]struct{ data, options string }{
		"/fields":  {`{"id":"a","sku":"` + product + `"}`, "key_field license id\nkey_field product sku"},
		"/assumed": {`{"license":{"id":"b"}}`, "assume_product " + product},
		"/opaque":  {"a@example.com", "opaque_keys\nassume_product " + product},
		"/default": {keygentest.KeyData("c", product, time.Time{}), ""},
	}
	for path, c := range cases {
		site += "handle " + path + " {\nlicense {\n" + offlineBlock(s, product, c.options) + "\n}\nreverse_proxy UPSTREAM\n}\n"
	}
	g := start(t, setup{site: site})
	for path, c := range cases {
		g.get(path, s.Key(c.data)).passes()
		if c.options != "" {
			g.get("/default", s.Key(c.data)).denied(403, "INVALID_LICENSE").says("the operator must say how to read it")
		}
	}
	g.inspects(s, []string{"--key-field", "license=id", "--key-field", "product=sku", s.Key(cases["/fields"].data)}, product)
}

func TestKeygenFilesChangeAmongTenThousand(t *testing.T) {
	t.Parallel()
	s, product, dir := keygentest.NewSigner("ED25519_SIGN"), uuid.NewString(), t.TempDir()
	save := func(key string, suspended bool, form func(string) string) {
		text := s.File(keygentest.File{ID: key, Key: key, Product: product, Suspended: suspended, Encrypt: true})
		check(t, os.WriteFile(filepath.Join(dir, key), []byte(form(text)), 0o600))
	}
	for i := range 10_000 {
		save(fmt.Sprint("key-", i), false, strings.Clone)
	}
	g := start(t, setup{license: offlineBlock(s, product, "files "+dir)})
	equal(t, "wrong keys refused", atOnce(100, func(i int) *reply { return g.get("/", fmt.Sprint("wrong-", i)) })[403], 100)
	equal(t, "id", g.get("/", "key-9999").passes().Header.Get("X-License-Id"), "key-9999")

	crlf := strings.NewReplacer("\n", "\r\n").Replace
	wide := func(order binary.ByteOrder) func(string) string {
		return func(text string) string {
			return string(must(binary.Append(nil, order, utf16.Encode([]rune("\ufeff"+crlf(text))))))
		}
	}
	forms := map[string]func(string) string{
		"crlf": crlf, "utf16le": wide(binary.LittleEndian), "utf16be": wide(binary.BigEndian),
		"bom":       func(text string) string { return "\ufeff" + text },
		"one-line":  strings.NewReplacer("\n", " ").Replace,
		"rewrapped": func(text string) string { return regexp.MustCompile(`(?m)^\w{25}`).ReplaceAllString(text, "$0\n  ") },
	}
	for key, form := range forms {
		g.get("/", key).denied(403, "INVALID_LICENSE")
		save(key, false, form)
	}
	for key := range forms {
		nodes{g}.comeToCode(key, "")
		g.inspects(s, []string{"--file", filepath.Join(dir, key), key}, product)
	}
	awaitCut := streamsOn(nodes{g}, "crlf")
	for key, form := range forms {
		save(key, true, form)
	}
	for key := range forms {
		nodes{g}.comeToCode(key, "LICENSE_SUSPENDED")
	}
	awaitCut()

	// Requests do not read the directory, whatever the key.
	check(t, os.Rename(dir, filepath.Join(t.TempDir(), "moved")))
	g.get("/", "wrong").denied(403, "INVALID_LICENSE")
	g.get("/", "key-5000").passes()
}

func TestKeygenFileMustBeOfTheEnvironment(t *testing.T) {
	t.Parallel()
	kg, sandbox, site := keygentest.NewServer(t), uuid.NewString(), ""
	// Keygen knows these environments and none of the keys, so only a file can admit one.
	kg.Add(keygentest.License{Environment: "sandbox"})
	kg.Add(keygentest.License{Environment: sandbox})
	files := []keygentest.File{
		{ID: "global"},
		{ID: "bare", Environment: sandbox},
		{ID: "coded", Environment: sandbox, EnvironmentCode: "sandbox"},
		{ID: "machine", Environment: sandbox, EnvironmentCode: "sandbox", Fingerprint: "one"},
		{ID: "other", Environment: uuid.NewString(), EnvironmentCode: "other"},
	}
	for i := range files {
		files[i].Key, files[i].Product = files[i].ID, kg.Product
	}
	dir := licenseFiles(t, kg.Signer(), files...)
	cases := map[string]struct{ option, admits string }{
		"/none": {"", "global"},
		"/id":   {"environment " + sandbox, "bare coded machine"},
		"/code": {"environment sandbox", "coded machine"},
	}
	for path, c := range cases {
		site += "handle " + path + " {\nlicense {\n" + keygenBlock(kg, "max_calls 1000 1s\nfiles "+dir+"\n"+c.option) + "\n}\nreverse_proxy UPSTREAM\n}\n"
	}
	g := start(t, setup{site: site})
	for path, c := range cases {
		for _, f := range files {
			if r := g.get(path, f.Key, "X-License-Fingerprint: one"); strings.Contains(c.admits, f.ID) {
				r.passes()
			} else {
				r.denied(403, "INVALID_LICENSE")
			}
		}
	}
}
