package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func TestAPlanBringsItsUsageBasedPrice(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, 30*stripetest.Day, false)
	fake.AddMeter(stripetest.Meter{EventName: "calls"})
	fake.AddPrice(stripetest.Price{ID: "price_calls", Meter: "calls", Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_cheap_calls", Meter: "calls", Interval: stripetest.Week})
	earlier := fake.AddSubscriber(stripetest.Order{Price: "price_pro"})
	fake.FollowRealTime()
	s := startSeller(t, fake, "", "metered pro_weekly price_calls\nreport usage calls\nreport_interval 100ms")
	comesToHave := func(sub *stripetest.Subscription, want string) {
		t.Helper()
		eventually(t, "the subscription has "+want, func() bool {
			var prices []string
			for _, item := range sub.State().Items {
				prices = append(prices, item.Price)
			}
			return strings.Join(prices, " ") == want
		})
	}

	special, _ := s.subscribe(stripetest.Order{Price: "price_pro", More: []stripetest.Item{{Price: "price_cheap_calls"}}})
	upgraded, _ := s.subscribe(stripetest.Order{Price: "price_basic"})
	fake.FailNext(1, "/v1/subscription_items", stripetest.LostReply)
	s.after(func() { upgraded.ChangePrice("price_pro") })
	comesToHave(upgraded, "price_pro price_calls")

	// The buyer is served while the price cannot be added, and that outlasts a crash.
	fake.FailNext(1000, "/v1/subscription_items", stripetest.ErrorBefore)
	sub, k := s.subscribe(stripetest.Order{Price: "price_pro"})
	s.spend(7, k.Key)
	eventually(t, "the status shows it", func() bool {
		out, _, _ := s.try("license", "status") // which may fail for that reason
		return strings.Contains(out, "the usage-based prices of "+sub.ID)
	})
	s.kill()
	fake.Heal()
	s.run()
	comesToHave(sub, "price_pro price_calls")
	eventually(t, "the units are counted", func() bool { return fake.Counted(sub.Customer, "calls") == 7 })
	fake.Advance(week + stripetest.Day)
	equal(t, "the units on the invoice", fake.Billed(sub.Customer, "calls"), 7)
	comesToHave(earlier, "price_pro")
	comesToHave(special, "price_pro price_cheap_calls")
	equal(t, "the upgraded one's items", len(upgraded.State().Items), 2)
}
