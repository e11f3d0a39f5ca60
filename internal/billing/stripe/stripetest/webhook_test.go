package stripetest_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func TestSignatureMatchesTheVector(t *testing.T) {
	got := stripetest.Sign([]byte(`{"id":"evt_1"}`), time.Unix(1700000000, 0), "whsec_test")
	equal(t, "header", got, "t=1700000000,v1=c89214b5b5da833daed6f0b8c5bb6bd58cea9022bd80ccc78230f3942d632925")
}

func TestDeliveryIsRetriedForThreeDays(t *testing.T) {
	a := newAccount(t)
	a.AddEndpoint(stripetest.Endpoint{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		equal(t, "signature", r.Header.Get("Stripe-Signature"), stripetest.Sign(body, a.Now(), stripetest.Secret))
		w.WriteHeader(http.StatusServiceUnavailable)
	})})
	a.AddCustomer("", "")
	for range 4 {
		equal(t, "status", a.Deliver()[0].Status, 503)
		a.Advance(day)
	}
	equal(t, "attempts", len(a.Deliver()), 0)
}

func TestDisorder(t *testing.T) {
	a := newAccount(t)
	var mu sync.Mutex
	var got []string
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var event struct{ ID string }
		if err := json.NewDecoder(r.Body).Decode(&event); err != nil {
			t.Error(err)
		}
		mu.Lock()
		defer mu.Unlock()
		got = append(got, event.ID)
	}))
	defer receiver.Close()
	a.AddEndpoint(stripetest.Endpoint{URL: receiver.URL})
	a.Checkout(stripetest.Order{Price: "basic"})
	var want []string
	for _, event := range a.Events() {
		want = append(want, event.ID, event.ID)
	}

	equal(t, "attempts when all are delayed", len(a.DeliverWith(stripetest.Disorder{Delay: 1})), 0)
	a.DeliverWith(stripetest.Disorder{Shuffle: true, Repeat: 1, Concurrency: 4})
	equal(t, "in order", slices.Equal(got, want), false)
	slices.Sort(got)
	slices.Sort(want)
	equal(t, "events", strings.Join(got, " "), strings.Join(want, " "))

	a.AddCustomer("", "")
	equal(t, "queued", a.Queued(), 1)
	a.LoseWebhooks()
	equal(t, "attempts after a loss", len(a.Deliver()), 0)
}

func TestBodies(t *testing.T) {
	a := newAccount(t)
	body := reply{t: t, status: 200}
	receiver := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body.body = nil
		decoder := json.NewDecoder(r.Body)
		decoder.UseNumber()
		if err := decoder.Decode(&body.body); err != nil {
			t.Error(err)
		}
	})
	a.AddEndpoint(stripetest.Endpoint{Handler: receiver, Thin: true})
	sub := a.Subscribe(stripetest.Order{Price: "basic"})
	end := sub.State().Period.End.Unix()
	created := a.Events("customer.subscription.created")[0]
	old := stripetest.Endpoint{Handler: receiver, PreBasil: true}

	a.Send(old, created)
	body.want(200, "data.object.current_period_end", end, "data.object.items.data.0.current_period_end", "absent")
	a.Send(old, a.Events("invoice.paid")[0])
	body.want(200, "data.object.subscription", sub.ID, "data.object.parent", "absent", "data.object.lines.data.0.price.id", "basic")
	a.Send(stripetest.Endpoint{Handler: receiver}, created)
	body.want(200, "data.object.current_period_end", "absent", "data.object.items.data.0.current_period_end", end)

	a.report("cus_none", "one", 1, start).want(200)
	equal(t, "thin events", len(a.Deliver()), 1)
	body.want(200, "object", "v2.core.event", "related_object.id", a.meter, "data", "absent", "created", "2027-01-31T12:00:00.000Z")
}
