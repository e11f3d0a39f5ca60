package keygen

import (
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestEventsOfALicensesMachinesAndUsers(t *testing.T) {
	kg, id := keygentest.NewInMemory(t), uuid.NewString()
	key, err := verify.ParsePublicKey([]byte(kg.PublicKey))
	if err != nil {
		t.Fatal(err)
	}
	expect := func(name string, body []byte, want revocation.Subject) {
		t.Helper()
		r := kg.Delivery("https://gateway.test/hook", body)
		effect, err := Webhook([]verify.PublicKey{key}, r.URL)(r, body)
		var got revocation.Notice
		if len(effect.Notices) > 0 {
			got = effect.Notices[0]
		}
		if err != nil || len(effect.Notices) > 1 || got.Subject != want || got.Hard {
			t.Errorf("%s: got %v and %v, want a soft notice about %q", name, effect.Notices, err, want)
		}
	}
	license := revocation.About("license", id)
	for _, change := range []string{"created", "updated", "deleted", "heartbeat.dead", "heartbeat.resurrected", "heartbeat.reset"} {
		expect(change, kg.MachineEvent("machine."+change, id), license)
	}
	for _, name := range []string{"license.users.attached", "license.users.detached"} {
		expect(name, kg.Event(name, id), license)
	}
	expect("a machine of no known license", kg.Event("machine.heartbeat.dead", uuid.NewString()), revocation.Account)
	expect("a ping", kg.MachineEvent("machine.heartbeat.ping", id), "")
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
		if effect, _ := Webhook([]verify.PublicKey{key}, r.URL)(r, body); effect.Entries != nil {
			t.Errorf("a Keygen event made entries: %+v", effect.Entries)
		}
	})
}
