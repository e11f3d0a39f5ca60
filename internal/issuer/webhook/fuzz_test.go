package webhook

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func FuzzKeysatEvent(f *testing.F) {
	f.Add([]byte(`{"event_type":"license.revoked","timestamp":"2025-01-02T03:04:05.678+00:00","data":{"license_id":"a"}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		effect, _ := readKeysat(body)
		for _, e := range effect.Entries {
			if e.ID == "" || e.At.Unix() <= 0 || e.Origin != keysatOrigin {
				t.Errorf("unsound entry %+v", e)
			}
		}
	})
}

func FuzzKeygenEvent(f *testing.F) {
	kg := keygentest.NewInMemory(f)
	f.Add(kg.Event("license.entitlements.detached", "a"))
	f.Fuzz(func(t *testing.T, body []byte) {
		kg := keygentest.NewInMemory(t)
		key, err := verify.ParsePublicKey([]byte(kg.PublicKey))
		if err != nil {
			t.Fatal(err)
		}
		r := kg.Delivery("https://example.com/hook", body)
		if effect, _ := Keygen([]verify.PublicKey{key}, r.URL)(r, body); effect.Entries != nil {
			t.Errorf("a Keygen event made entries: %+v", effect.Entries)
		}
	})
}
