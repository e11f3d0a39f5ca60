package keygen

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

func FuzzReadValidation(f *testing.F) {
	for _, seed := range []string{
		`{"data":{"id":"a","type":"licenses","attributes":{"key":"K","expiry":null}},"meta":{"valid":true,"code":"VALID","scope":{"entitlements":["A"]}}}`,
		`{"data":{"id":"a","type":"licenses","attributes":{"key":"K"}},"meta":{"valid":false,"code":"VALID","scope":{"entitlements":["A"]}}}`,
		`{"data":null,"meta":{"ts":"2023-02-09T21:20:13.696Z","valid":false,"code":"NOT_FOUND","nonce":1}}`,
		`{"data":{"id":"a","type":"licenses","attributes":{"key":"K","metadata":{"tollgateRate":["1 1s"],"tollgateConcurrency":4}}},"meta":{"valid":true,"code":"VALID"}}`,
		`{"meta":{"valid":true,"code":"VALID"}}`,
		`{"meta":{"valid":true,"constant":"VALID"}}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		v, _, err := readValidation("K", Signed{Body: body}, time.Unix(1e9, 0))
		switch {
		case err != nil:
		case v.Valid && (v.License == nil || v.License.ID == "" || !bytes.Contains(body, []byte("true"))):
			t.Errorf("an approval with no ground: %+v", v)
		case !v.Valid && (!errors.Is(v.Err(), verify.ErrRefused) || v.License != nil && v.License.Entitlements.String() != ""):
			t.Errorf("a refusal that grants something: %+v", v)
		}
	})
}

func FuzzReadPage(f *testing.F) {
	f.Add([]byte(`{"data":[{"type":"entitlements","attributes":{"code":"A"}}],"links":{"next":"/x"}}`))
	f.Add([]byte(`{"data":[],"links":{"next":null}}`))
	f.Add([]byte(`{"data":null}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if page, err := readPage(Signed{Body: body}, time.Time{}); page == nil && !errors.Is(err, verify.ErrUnavailable) {
			t.Errorf("got %v, want %v", err, verify.ErrUnavailable)
		}
	})
}
