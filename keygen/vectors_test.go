package keygen

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
	"github.com/tollgate-gateway/tollgate/verify"
)

type responseVector struct {
	Name, Kind string
	PublicKey  struct{ Value string } `json:"public_key"`
	Input      struct {
		Method, Host, Target, Body string
		Headers                    map[string]string
	}
	Expected struct {
		Authentic bool
		ID        string    `json:"license_id"`
		Key       string    `json:"license_key"`
		Expiry    time.Time `json:"license_expiry"`
		Meta      json.RawMessage
	}
}

func TestResponseVectors(t *testing.T) {
	for _, v := range vectors.Load[responseVector](t, "keygen.json") {
		if v.Kind != "response" {
			continue
		}
		t.Run(v.Name, func(t *testing.T) {
			in, want := v.Input, v.Expected
			key, err := verify.ParsePublicKey([]byte(v.PublicKey.Value))
			if err != nil {
				t.Fatal(err)
			}
			c, err := NewClient(Config{Account: strings.Split(in.Target, "/")[3], PublicKeys: []verify.PublicKey{key}})
			if err != nil {
				t.Fatal(err)
			}
			signed := Signed{in.Headers["Date"], in.Headers["Keygen-Signature"], []byte(in.Body)}
			if _, err := c.authenticate(in.Method, in.Target, signed); (err == nil) != want.Authentic {
				t.Fatalf("got %v, want authentic: %v", err, want.Authentic)
			}
			if !want.Authentic {
				return
			}
			r := firstLicense(t, signed.Body)
			if lic := r.license(); lic.ID != want.ID || r.Attributes.Key != want.Key || !lic.ExpiresAt.Equal(want.Expiry) {
				t.Errorf("got %+v, want %+v", r, want)
			}

			got, err := c.ReadValidation(want.Key, signed)
			if !strings.HasSuffix(in.Target, "/validate-key") {
				if !errors.Is(err, verify.ErrUnavailable) {
					t.Errorf("another route's answer passes as a validation: %v", err)
				}
				return
			}
			var meta struct {
				TS    time.Time
				Valid bool
				Code  string
			}
			if err := errors.Join(err, json.Unmarshal(want.Meta, &meta)); err != nil {
				t.Fatal(err)
			}
			if got.Valid != meta.Valid || got.Code != meta.Code || !got.At.Equal(meta.TS) || got.License.ID != want.ID {
				t.Errorf("got %+v, want %+v", got, meta)
			}
		})
	}
}

func firstLicense(t *testing.T, body []byte) licenseResource {
	var one struct{ Data licenseResource }
	if json.Unmarshal(body, &one) == nil {
		return one.Data
	}
	var list struct{ Data []licenseResource }
	if err := json.Unmarshal(body, &list); err != nil {
		t.Fatal(err)
	}
	return list.Data[0]
}
