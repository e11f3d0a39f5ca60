package verify

import (
	"encoding/hex"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
)

func mustParse(t *testing.T, text string) PublicKey {
	t.Helper()
	key, err := ParsePublicKey([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return key
}

type keysatVector struct {
	Name, Key, Reject string
	PublicKey         string `json:"public_key_pem"`
	Now               int64
	Expected          struct {
		Version, Flags  byte
		ProductID       string `json:"product_id"`
		LicenseID       string `json:"license_id"`
		IssuedAt        int64  `json:"issued_at"`
		ExpiresAt       int64  `json:"expires_at"`
		Bound           bool   `json:"fingerprint_bound"`
		Trial           bool
		Fingerprint     string
		FingerprintHash string `json:"fingerprint_hash_hex"`
		Entitlements    []string
		Payload         string `json:"payload_hex"`
		Signature       string `json:"signature_hex"`
	}
}

func TestKeysatVectors(t *testing.T) {
	reasons := map[string]error{"": nil, "expired": ErrExpired, "bad_format": ErrMalformed, "bad_signature": ErrSignature}
	for _, v := range vectors.Load[keysatVector](t, "keysat.json") {
		t.Run(v.Name, func(t *testing.T) {
			want := v.Expected
			lic, err := VerifyLIC1(v.Key, mustParse(t, v.PublicKey))
			if err == nil {
				err = lic.Check(time.Unix(v.Now, 0), want.Fingerprint)
			}
			if reason, known := reasons[v.Reject]; !known || !errors.Is(err, reason) {
				t.Fatalf("got %v, want %q", err, v.Reject)
			}
			if err != nil {
				return
			}
			if lic.ID != want.LicenseID || lic.Product != want.ProductID || lic.Trial != want.Trial ||
				lic.IssuedAt.Unix() != want.IssuedAt || max(lic.ExpiresAt.Unix(), 0) != want.ExpiresAt ||
				(lic.MachineHash != nil) != want.Bound || !slices.Equal(lic.Entitlements.List(), want.Entitlements) {
				t.Errorf("got %+v, want %+v", lic, want)
			}
			k, _ := ParseLIC1(v.Key)
			if k.Version != want.Version || k.Flags != want.Flags || hex.EncodeToString(k.FingerprintHash[:]) != want.FingerprintHash ||
				hex.EncodeToString(k.payload) != want.Payload || hex.EncodeToString(k.signature) != want.Signature {
				t.Errorf("got %+v, want %+v", k, want)
			}
		})
	}
}

type keygenVector struct {
	Name, Kind string
	PublicKey  struct{ Type, Value string } `json:"public_key"`
	Input      struct {
		Method, Host, Target, Body string
		Headers                    map[string]string
		Date, Digest, Signature    string
	}
	Expected struct {
		Authentic     bool
		DigestMatches bool      `json:"digest_matches"`
		SignedAt      time.Time `json:"signed_at"`
		SigningString string    `json:"signing_string"`
	}
}

func TestKeygenVectors(t *testing.T) {
	for _, v := range vectors.Load[keygenVector](t, "keygen.json") {
		if v.Kind != "response" && v.Kind != "signature_only" {
			continue
		}
		t.Run(v.Name, func(t *testing.T) {
			in, want, key := v.Input, v.Expected, mustParse(t, v.PublicKey.Value)
			m := KeygenMessage{in.Method, in.Host, in.Target, in.Headers["Date"], in.Headers["Keygen-Signature"], []byte(in.Body)}
			digest := m.Digest()
			date, err := m.Verify(Ed25519, key)
			if v.Kind == "signature_only" {
				m.Date, m.Signature, digest = in.Date, `signature="`+in.Signature+`"`, in.Digest
				_, err = m.verifyDigest(digest, Ed25519, []PublicKey{key})
			} else if matches := digest == in.Headers["Digest"]; matches != want.DigestMatches {
				t.Errorf("digest matches: got %v", matches)
			}
			if !want.Authentic {
				if !errors.Is(err, ErrSignature) {
					t.Errorf("got %v, want %v", err, ErrSignature)
				}
				return
			}
			if err != nil || !date.Equal(want.SignedAt) || m.signedText(digest) != want.SigningString {
				t.Errorf("got %v, %v over %q; want %+v", date, err, m.signedText(digest), want)
			}
		})
	}
}
