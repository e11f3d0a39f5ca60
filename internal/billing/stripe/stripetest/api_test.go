package stripetest_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func TestRequestsAreChecked(t *testing.T) {
	a := newAccount(t)
	a.get("/v1/prices/basic").want(200, "lookup_key", "basic_monthly", "livemode", false)
	a.call("GET", "/v1/prices/basic", "", "Authorization", "Bearer sk_test_other").want(401)
	a.call("GET", "/v1/prices/basic", "", "Stripe-Version", "").want(400)
	a.get("/v1/prices/none").want(404, "error.code", "resource_missing")
	a.get("/v1/charges/basic").want(404, "error.code", "resource_missing")
	a.get("/v1/nothing").want(404, "error.code", "absent")
	a.get("/v1/subscriptions?state=all").want(400, "error.code", "parameter_unknown")
	a.get("/v1/subscriptions?customer=").want(400, "error.code", "parameter_invalid_empty")
	a.get("/v1/subscriptions?limit=101").want(400)
	a.get("/v1/prices/basic?expand[]=currency").want(400)
	equal(t, "recorded requests", len(a.Requests("/v1/subscriptions")), 3)

	a.AddPrice(stripetest.Price{LookupKey: "basic_monthly", Interval: stripetest.Month})
	a.get("/v1/prices/basic").want(200, "lookup_key", nil)
}

func TestListsAndExpansion(t *testing.T) {
	a := newAccount(t)
	var subs []*stripetest.Subscription
	for i := range 13 {
		subs = append(subs, a.AddSubscriber(stripetest.Order{Price: "basic", Email: fmt.Sprint(i, "@example.com")}))
	}
	equal(t, "events", len(a.Events()), 0)
	subs[12].Cancel()
	a.get("/v1/subscriptions").want(200, "data.#", 10, "has_more", true, "data.0.id", subs[11].ID, "data.0.customer", subs[11].Customer)
	a.get("/v1/subscriptions?starting_after="+subs[2].ID).want(200, "data.#", 2, "has_more", false)
	a.get("/v1/subscriptions?status=all&limit=100&expand[]=data.customer").want(200,
		"data.#", 13, "data.0.customer.email", "12@example.com", "data.0.latest_invoice.id", "absent")

	order := stripetest.Order{Price: "basic"}
	for range 11 {
		order.More = append(order.More, stripetest.Item{Price: "pack"})
	}
	path := "/v1/checkout/sessions/" + a.Checkout(order).ID
	invoice := a.get(path).want(200, "line_items", "absent", "payment_intent", nil).at("invoice")
	a.get(path+"?expand[0]=line_items&expand[1]=subscription.latest_invoice").want(200,
		"line_items.data.#", 10, "line_items.has_more", true, "subscription.latest_invoice.lines.has_more", true)
	a.get("/v1/invoices/"+invoice+"/lines?limit=100").want(200, "data.#", 12)
}

func TestEventsReachBack30Days(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "yearly"})
	a.Advance(20 * day)
	sub.Cancel()
	const path = "/v1/events?types[]=customer.subscription.created&types[]=customer.subscription.deleted"
	a.get(path).want(200, "data.#", 2, "data.0.data.object.status", "canceled", "data.1.data.object.status", "incomplete")
	a.get(fmt.Sprint(path, "&created[gte]=", start.Unix()+1)).want(200, "data.#", 1)
	a.Advance(11 * day)
	a.get(path).want(200, "data.#", 1)
}

func TestPortal(t *testing.T) {
	a := newAccount(t)
	const path = "/v1/billing_portal/sessions"
	a.call("POST", path, "customer=cus_none").want(400, "error.code", "resource_missing")
	customer := a.AddCustomer("ada@example.com", "Ada")
	url := a.call("POST", path, "return_url=http://127.0.0.1/account&customer="+customer).want(200).at("url")
	if !strings.HasPrefix(url, a.URL+"/") {
		t.Fatalf("the portal is at %s", url)
	}
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	if !strings.Contains(string(page), customer) || !strings.Contains(string(page), `href="http://127.0.0.1/account"`) {
		t.Errorf("the portal shows %s", page)
	}
}

func TestMeterEvents(t *testing.T) {
	a := newAccount(t)
	customer := a.AddCustomer("", "")
	a.report(customer, "one", 5, start).want(200)
	a.report(customer, "one", 5, start).want(400, "error.code", "absent", "error.message", "An event already exists with identifier one.")
	a.report(customer, "old", 1, start.Add(-35*day-time.Second)).want(400)
	a.report(customer, "early", 1, start.Add(6*time.Minute)).want(400)
	a.Advance(day)
	a.report(customer, "one", 5, start).want(200)

	a.report("cus_none", "stranger", 7, start).want(200)
	a.report(customer, "negative", -7, start).want(200)
	a.call("POST", "/v1/billing/meter_events", "event_name=typo&payload[value]=1").want(200)
	a.ArchiveMeter("calls")
	a.report(customer, "archived", 7, start).want(200)
	equal(t, "counted", a.Counted(customer, "calls"), 10)
	events := a.Events("v1.billing.meter.error_report_triggered", "v1.billing.meter.no_meter_found")
	for i, code := range []string{"meter_event_customer_not_found", "meter_event_invalid_value", "no_meter", "archived_meter"} {
		a.get("/v2/core/events/"+events[i].ID).want(200, "data.reason.error_types.0.code", code)
	}

	summaries := func(from, to time.Time, more string) reply {
		return a.get(fmt.Sprintf("/v1/billing/meters/%s/event_summaries?customer=%s&start_time=%d&end_time=%d%s",
			a.meter, customer, from.Unix(), to.Unix(), more))
	}
	summaries(start, start.Add(time.Minute), "").want(200, "data.0.aggregated_value", "10.0")
	summaries(start.Add(-time.Minute), start, "").want(200, "data.0.aggregated_value", "0.0")
	summaries(start, start.Add(2*time.Hour), "&value_grouping_window=hour").want(200, "data.#", 2, "data.1.aggregated_value", "10.0")
	summaries(start, start.Add(61*time.Second), "").want(400)
	a.get("/v1/billing/meters?status=active").want(200, "data.#", 0)
}

func TestFaults(t *testing.T) {
	for name, c := range map[string]struct {
		fault          stripetest.Fault
		first, second  int
		before, atLast int64
	}{
		"down":         {stripetest.Down, 0, 200, 0, 5},
		"rate limited": {stripetest.RateLimited, 429, 200, 0, 5},
		"unavailable":  {stripetest.Unavailable, 503, 200, 0, 5},
		"error before": {stripetest.ErrorBefore, 500, 500, 0, 0},
		"error after":  {stripetest.ErrorAfter, 500, 500, 5, 5},
		"lost reply":   {stripetest.LostReply, 0, 200, 5, 5},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAccount(t)
			customer := a.AddCustomer("", "")
			a.FailNext(1, "/v1/billing", c.fault)
			a.get("/v1/prices/basic").want(200)
			a.report(customer, "one", 5, start, "Idempotency-Key", "key").want(c.first)
			equal(t, "counted at first", a.Counted(customer, "calls"), c.before)
			a.report(customer, "one", 5, start, "Idempotency-Key", "key").want(c.second)
			equal(t, "counted at last", a.Counted(customer, "calls"), c.atLast)
			a.report(customer, "two", 5, start, "Idempotency-Key", "key").want(400, "error.type", "idempotency_error")
			a.Advance(day)
			a.report(customer, "two", 5, start, "Idempotency-Key", "key").want(200)
		})
	}
}

func TestHeldReply(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "basic"})
	replies := make(chan reply)
	hold := a.Hold("/v1/subscriptions")
	go func() { replies <- a.get("/v1/subscriptions/" + sub.ID) }()
	<-hold.Arrived
	sub.Cancel()
	hold.Release()
	(<-replies).want(200, "status", "active")

	hold = a.Hold("/v1/billing")
	go func() { replies <- a.report(sub.Customer, "one", 1, start) }()
	<-hold.Arrived
	a.report(sub.Customer, "two", 1, start).want(429)
	hold.Release()
	(<-replies).want(200)
	a.report(sub.Customer, "two", 1, start).want(200)
}

func TestHangEndsWithTheFault(t *testing.T) {
	a := newAccount(t)
	arrived := make(chan struct{})
	a.FailWith(func(stripetest.Request) stripetest.Fault {
		close(arrived)
		return stripetest.Hang
	})
	replies := make(chan reply)
	go func() { replies <- a.get("/v1/prices/basic") }()
	<-arrived
	a.Heal()
	(<-replies).want(0)
	a.get("/v1/prices/basic").want(200)
}
