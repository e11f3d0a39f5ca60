package keysat

import "testing"

func FuzzKeysatEvent(f *testing.F) {
	f.Add([]byte(`{"event_type":"license.revoked","timestamp":"2025-01-02T03:04:05.678+00:00","data":{"license_id":"a"}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		effect, _ := readEvent(body)
		for _, e := range effect.Entries {
			if e.ID == "" || e.At.Unix() <= 0 || e.Origin != WebhookOrigin {
				t.Errorf("unsound entry %+v", e)
			}
		}
	})
}
