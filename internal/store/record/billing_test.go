package record

import (
	"encoding/json"
	"os"
	"testing"
	"time"
)

func TestBillingFormat1(t *testing.T) {
	stored := append([]byte{1}, must(json.Marshal(json.RawMessage(must(os.ReadFile("testdata/billing1.json")))))...)
	r := must(decodeJSON[Record](stored))
	check(t, r.Check())
	same(t, "the record, stored again", string(r.encode()), string(stored))
	summary := r.Summary()
	same(t, "the summary's text", summary.Text, "\n\n\tstripe test cus_1 sub_1 pi_1")
	same(t, "its state", summary.State(0), Suspended)
	same(t, "the hold", r.Billing.Hold(), Disputed)
}

func TestTheVendorsTermsGoOverStripes(t *testing.T) {
	ends := time.Date(2027, 3, 19, 0, 0, 0, 0, time.UTC)
	r := &Record{Product: "demo", Billing: &Billing{Entitlements: []string{"basic"}, Ends: ends, CycleDay: 19}}
	same(t, "Stripe's entitlements", r.License().Entitlements.String(), "basic")
	same(t, "Stripe's end", r.License().ExpiresAt, ends)
	same(t, "Stripe's day", r.CycleDayFor(r.License()), 19)
	r.Entitlements, r.Expires, r.CycleDay = &[]string{"pro"}, new(time.Time), 3
	same(t, "the entitlements", r.License().Entitlements.String(), "pro")
	same(t, "the end", r.License().ExpiresAt, time.Time{})
	same(t, "the day", r.CycleDayFor(r.License()), 3)
}
