package mail

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
)

// The fixture has each outbox's id, with a message as it is before it is sealed.
func TestFormat1(t *testing.T) {
	var stored map[string]notify.Message
	if err := json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &stored); err != nil {
		t.Fatal(err)
	}
	withShop(t, func(t *testing.T, s *shop) {
		s.sell("b", "ada@example.com")
		outboxes := (&Config{Server: must(ParseServer("smtp://127.0.0.1:1"))}).endpoints(nil)
		s.mail(stored[outboxes[0].ID]).says(t, "link=a-1", "link=b-2")
		s.mail(stored[outboxes[1].ID]).says(t, "800 of the 1,000 units")
		same(t, "a later release's mail", s.send(message("license_later", "a", "")),
			error(&notify.Failure{Reason: "a mail cannot be written: the mail is of a kind that this release does not know", Rejected: true}))
	})
}
