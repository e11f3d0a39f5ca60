package verify

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func b64[T string | []byte](v T) string { return base64.StdEncoding.EncodeToString([]byte(v)) }

func armor(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func publicPEM(key crypto.PublicKey) string {
	return armor("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(key)))
}

func wide(order binary.ByteOrder, text string) string {
	return string(must(binary.Append(nil, order, utf16.Encode([]rune(text)))))
}

func publicKeyForms() map[string]string {
	raw, der, block := []byte(issuerPublic.ed), issuerPublic.der, publicPEM(issuer.Public())
	return map[string]string{
		"PEM":            block,
		"PEM on a line":  strings.ReplaceAll(block, "\n", " "),
		"PEM escaped":    strings.ReplaceAll(block, "\n", `\n`),
		"hex":            hex.EncodeToString(raw),
		"upper-case hex": strings.ToUpper(hex.EncodeToString(raw)),
		"quoted hex":     `"0x` + hex.EncodeToString(raw) + `"`,
		"hex of DER":     hex.EncodeToString(der),
		"base64":         b64(raw),
		"URL base64":     base64.RawURLEncoding.EncodeToString(raw),
		"base64 of DER":  b64(der),
		"base64 of hex":  b64(hex.EncodeToString(raw)),
		"base64 of PEM":  b64(block),
	}
}

func TestPublicKeyForms(t *testing.T) {
	for form, text := range publicKeyForms() {
		for saved, text := range map[string]string{
			"as it is":          text,
			"with BOM and CRLF": "\ufeff" + strings.ReplaceAll(text+"\n", "\n", "\r\n"),
			"with stray space":  " \t" + text[:40] + "\u00a0\n\u200b" + text[40:] + "\n\n",
			"in UTF-16LE":       wide(binary.LittleEndian, "\ufeff"+text+"\r\n"),
			"in UTF-16BE":       wide(binary.BigEndian, "\ufeff"+text),
			"in unmarked UTF16": wide(binary.LittleEndian, text),
		} {
			if key, err := ParsePublicKey([]byte(text)); err != nil || key.Fingerprint() != issuerPublic.Fingerprint() {
				t.Errorf("%s %s: got another key, or %v", form, saved, err)
			}
		}
	}
}

func TestNotPublicKeys(t *testing.T) {
	der := must(x509.MarshalPKCS8PrivateKey(issuer))
	locked := pem.Block{Type: "RSA PRIVATE KEY", Headers: map[string]string{"Proc-Type": "4,ENCRYPTED"}, Bytes: der}
	for name, c := range map[string]struct {
		text    string
		private bool
	}{
		"private PEM":           {armor("PRIVATE KEY", der), true},
		"base64 of private PEM": {b64(armor("PRIVATE KEY", der)), true},
		"private DER":           {b64(der), true},
		"private hex":           {hex.EncodeToString(issuer), true},
		"mislabelled private":   {armor("PUBLIC KEY", der), true},
		"with a passphrase":     {string(pem.EncodeToMemory(&locked)), true},
		"empty":                 {" \n", false},
		"a digit short":         {hex.EncodeToString(issuerPublic.ed)[1:], false},
		"a byte short":          {hex.EncodeToString(issuerPublic.ed[1:]), false},
		"small order":           {strings.Repeat("00", 32), false},
		"certificate":           {armor("CERTIFICATE", issuerPublic.der), false},
		"P-384":                 {publicPEM(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public()), false},
		"RSA-1024":              {publicPEM(must(rsa.GenerateKey(rand.Reader, 1024)).Public()), false},
	} {
		if _, err := ParsePublicKey([]byte(c.text)); err == nil || errors.Is(err, ErrPrivateKey) != c.private {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func signedMessage(sign func(text []byte) []byte) KeygenMessage {
	m := KeygenMessage{Method: "POST", Host: "keygen.test", Target: "/v1/x?y", Date: "Thu, 09 Feb 2023 21:20:13 GMT", Body: []byte("{}")}
	m.Signature = `algorithm="ed25519", signature="` + b64(sign([]byte(m.signedText(m.Digest())))) + `", headers="date"`
	return m
}

func TestOnlyThePinnedAlgorithmVerifies(t *testing.T) {
	ec, rs := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(rsa.GenerateKey(rand.Reader, 2048))
	keys := []PublicKey{issuerPublic, mustParse(t, publicPEM(ec.Public())), mustParse(t, b64(publicPEM(rs.Public())))}
	hashed := func(key crypto.Signer, opts crypto.SignerOpts) func([]byte) []byte {
		return func(text []byte) []byte {
			sum := sha256.Sum256(text)
			return must(key.Sign(rand.Reader, sum[:], opts))
		}
	}
	signers := map[Algorithm]func([]byte) []byte{
		Ed25519:   func(text []byte) []byte { return ed25519.Sign(issuer, text) },
		ECDSAP256: hashed(ec, crypto.SHA256),
		RSA:       hashed(rs, crypto.SHA256),
		RSAPSS:    hashed(rs, &rsa.PSSOptions{Hash: crypto.SHA256}),
	}
	for used, sign := range signers {
		for pinned := range signers {
			if _, err := signedMessage(sign).Verify(pinned, keys...); (err == nil) != (used == pinned) {
				t.Errorf("signed with %s, pinned to %s: got %v", used, pinned, err)
			}
		}
	}
}

func FuzzKeygenMessage(f *testing.F) {
	m := signedMessage(func(text []byte) []byte { return ed25519.Sign(issuer, text) })
	f.Add(m.Host, m.Target, m.Date, m.Signature, "{}")
	f.Add("other.test", m.Target, m.Date, m.Signature, "{}")
	f.Add(m.Host, "/v1/x", m.Date, m.Signature, "{}")
	f.Add(m.Host, m.Target, "Fri, 10 Feb 2023 21:20:13 GMT", m.Signature, "{}")
	f.Add(m.Host, m.Target, m.Date, m.Signature, "{} ")
	f.Add(m.Host, m.Target, m.Date, `signature=""`, "{}")
	f.Fuzz(func(t *testing.T, host, target, date, signature, body string) {
		_, err := KeygenMessage{"POST", host, target, date, signature, []byte(body)}.Verify(Ed25519, issuerPublic)
		same := host == m.Host && target == m.Target && date == m.Date && body == "{}"
		if !same && !errors.Is(err, ErrSignature) || same && signature == m.Signature && err != nil {
			t.Errorf("got %v", err)
		}
	})
}

func FuzzParsePublicKey(f *testing.F) {
	for _, text := range publicKeyForms() {
		f.Add([]byte(text))
	}
	f.Add([]byte(wide(binary.BigEndian, "\ufeff00")))
	f.Fuzz(func(t *testing.T, text []byte) {
		if key, err := ParsePublicKey(text); err == nil && mustParse(t, b64(key.der)).Fingerprint() != key.Fingerprint() {
			t.Error("the key changes when it is written and read again")
		}
	})
}
