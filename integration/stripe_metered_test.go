package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func TestAPlanBringsItsUsageBasedPrice(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, time.Hour, false)
	fake.AddMeter(stripetest.Meter{EventName: "calls"})
	fake.AddPrice(stripetest.Price{ID: "price_calls", Meter: "calls", Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_cheap_calls", Meter: "calls", Interval: stripetest.Week})
	earlier := fake.AddSubscriber(stripetest.Order{Price: "price_pro"})
	fake.FollowRealTime()
	const options = "report usage calls\nreport_interval 100ms\nmetered pro_weekly "
	s := startSeller(t, fake, "", options+"price_calls")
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

	// A new price of the same plan is no choice of the customer's.
	fake.AddPrice(stripetest.Price{ID: "price_pro_2", LookupKey: "pro_weekly", Interval: stripetest.Week})
	s.after(func() { earlier.ChangePrice("price_pro_2") })

	// The buyer is served while the price cannot be added, and gets it once the line is mended.
	s.reload(sellerSetup(fake, "", options+"price_mugs"))
	sub, k := s.subscribe(stripetest.Order{Price: "price_pro_2"})
	s.spend(7, k.Key)
	eventually(t, "the status shows it", func() bool {
		out, _, _ := s.try("license", "status") // which may fail for that reason
		return strings.Contains(out, "the usage-based prices of "+sub.ID)
	})
	s.kill()
	meanwhile := fake.Checkout(stripetest.Order{Price: "price_pro_2"}).Subscription()
	s.configure(sellerSetup(fake, "", options+"price_calls"))
	s.run()
	comesToHave(sub, "price_pro_2 price_calls")
	comesToHave(meanwhile, "price_pro_2 price_calls")
	eventually(t, "the units are counted", func() bool { return fake.Counted(sub.Customer, "calls") == 7 })
	fake.Advance(week + stripetest.Day)
	equal(t, "the units on the invoice", fake.Billed(sub.Customer, "calls"), 7)
	comesToHave(earlier, "price_pro_2")
	comesToHave(special, "price_pro price_cheap_calls")
	equal(t, "the upgraded one's items", len(upgraded.State().Items), 2)
}
