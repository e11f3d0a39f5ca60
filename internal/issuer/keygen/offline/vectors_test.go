package offline

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
	"github.com/tollgate-gateway/tollgate/verify"
)

type vector vectors.KeygenCase

// The other kinds are signed responses, which packages verify and keygen test.
func TestVectors(t *testing.T) {
	for _, v := range vectors.Load[vector](t, "keygen.json") {
		switch v.Kind {
		case "signed_key":
			t.Run(v.Name, v.testKey)
		case "license_file", "machine_file":
			t.Run(v.Name, v.testFile)
		}
	}
}

func (v vector) testKey(t *testing.T) {
	r := newRig(t, v.PublicKey.Value, Config{Schemes: []string{v.Input.Scheme}})
	lic := r.want(v.Input.Key, "", nil)
	data := must(verify.ParseKeygenKey(v.Input.Key)).Data
	if want := v.Expected; string(data) != want.Dataset || lic.ID != want.LicenseID || !lic.ExpiresAt.Equal(want.LicenseExpiry) {
		t.Errorf("got %+v from %s", lic, data)
	}
}

func (v vector) testFile(t *testing.T) {
	in, want := v.Input, v.Expected
	r := newRig(t, v.PublicKey.Value, Config{Dir: dirWith(t, in.Certificate), RequireFile: true})
	f := must(verify.ParseKeygenFile([]byte(in.Certificate)))
	if !want.Authentic {
		if err := f.Verify(r.source.config.PublicKeys...); !errors.Is(err, verify.ErrSignature) {
			t.Errorf("got %v", err)
		}
		r.want(in.LicenseKey, in.Fingerprint, verify.ErrUnknown)
		return
	}
	text, _ := f.Open(in.LicenseKey, in.Fingerprint)
	if f.Alg != want.Alg || fmt.Sprintf("%x", sha256.Sum256(text)) != want.Plaintext {
		t.Errorf("wrong document or alg %s", f.Alg)
	}
	r.now = want.Meta.Issued
	lic := r.want(in.LicenseKey, in.Fingerprint, nil)
	if lic.ID != want.LicenseID || lic.Product != want.ProductID || !lic.ExpiresAt.Equal(want.LicenseExpiry) ||
		!slices.Equal(lic.Entitlements.List(), want.Entitlements) || (lic.MachineHash != nil) != (want.MachineID != "") {
		t.Errorf("got %+v", lic)
	}
	r.now = want.Meta.Issued.AddDate(0, 0, -2)
	r.want(in.LicenseKey, in.Fingerprint, verify.ErrUnavailable)
	if r.now = want.Meta.Expiry; !r.now.IsZero() {
		r.want(in.LicenseKey, in.Fingerprint, verify.ErrExpired)
	}
}
