package year

import "github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"

// What a node is configured with, besides [Entitlements] and [Credits]. Requests
// under /free cost nothing, and those under /free/<entitlement> require it.
const (
	// Event is the event name of the meter that `report usage` goes to.
	Event = "api_calls"
	Grace = 7 * day
	// Quota is never reached, so no credits are spent.
	Quota = "1000000000 license_month, 2000000000 total"
)

// Entitlements has the `price` lines. "pro" is a lookup key, and the rest are ids.
var Entitlements = map[string][]string{
	basic:    {"api"},
	"pro":    {"api", "pro"},
	team:     {"api", "export"},
	yearly:   {"api", "pro"},
	weekly:   {"api"},
	addOn:    {"export"},
	lifetime: {"api", "pro"},
}

// Credits has the `credits` lines.
var Credits = map[string]int64{team: 600, pack: 1000}

// Features are all the entitlements.
var Features = []string{"api", "export", "pro"}

const (
	basic    = "price_basic"
	firstPro = "price_pro_1"
	laterPro = "price_pro_2"
	team     = "price_team"
	yearly   = "price_yearly"
	weekly   = "price_weekly"
	addOn    = "price_add_on"
	lifetime = "price_lifetime"
	pack     = "price_pack"
	// No line names these.
	metered = "price_metered"
	other   = "price_other"
	mug     = "price_mug"
)

func (y *Year) addPrices() {
	y.Stripe.AddMeter(stripetest.Meter{EventName: Event})
	for _, p := range []stripetest.Price{
		{ID: basic, Amount: 1000, Interval: stripetest.Month},
		{ID: firstPro, Amount: 3000, Interval: stripetest.Month, LookupKey: "pro"},
		{ID: team, Amount: 5000, Interval: stripetest.Month},
		{ID: yearly, Amount: 30000, Interval: stripetest.Year},
		{ID: weekly, Amount: 300, Interval: stripetest.Week},
		{ID: addOn, Amount: 500, Interval: stripetest.Month},
		{ID: other, Amount: 700, Interval: stripetest.Month},
		{ID: metered, Meter: Event},
		{ID: lifetime, Amount: 90000},
		{ID: pack, Amount: 2000},
		{ID: mug, Amount: 1500},
	} {
		y.Stripe.AddPrice(p)
	}
	y.pro = firstPro
}

// raisePro moves the lookup key to a new price. Subscribers keep the old one.
func (y *Year) raisePro() {
	y.pro = y.Stripe.AddPrice(stripetest.Price{ID: laterPro, Amount: 3500, Interval: stripetest.Month, LookupKey: "pro"})
}

func entitlementsOf(price string) []string {
	if price == firstPro || price == laterPro {
		price = "pro"
	}
	return Entitlements[price]
}
