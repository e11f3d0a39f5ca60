package stripetest_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

const day = stripetest.Day

var start = time.Date(2027, time.January, 31, 12, 0, 0, 0, time.UTC)

// An account is a server with a small catalog, and a client that reads its raw JSON.
type account struct {
	*stripetest.Server
	t     *testing.T
	meter string
}

func newAccount(t *testing.T) *account {
	a := &account{Server: stripetest.New(t, stripetest.Options{Start: start}), t: t}
	a.meter = a.AddMeter(stripetest.Meter{EventName: "calls"})
	a.AddPrice(stripetest.Price{ID: "basic", LookupKey: "basic_monthly", Interval: stripetest.Month})
	a.AddPrice(stripetest.Price{ID: "pro", Amount: 3000, Interval: stripetest.Month})
	a.AddPrice(stripetest.Price{ID: "yearly", Amount: 30000, Interval: stripetest.Year})
	a.AddPrice(stripetest.Price{ID: "usage", Meter: "calls"})
	a.AddPrice(stripetest.Price{ID: "pack", Amount: 500})
	return a
}

// A reply has the status zero if the connection closed.
type reply struct {
	t      *testing.T
	status int
	header http.Header
	body   any
}

func (a *account) get(path string) reply { return a.call(http.MethodGet, path, "") }

// call takes further headers as names and values in turn.
func (a *account) call(method, path, form string, headers ...string) reply {
	r, err := http.NewRequestWithContext(a.t.Context(), method, a.URL+path, strings.NewReader(form))
	if err != nil {
		a.t.Error(err)
		return reply{t: a.t}
	}
	r.Close = true
	r.Header.Set("Authorization", "Bearer "+a.Key)
	r.Header.Set("Stripe-Version", stripetest.Version)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return reply{t: a.t}
	}
	defer response.Body.Close()
	got := reply{t: a.t, status: response.StatusCode, header: response.Header}
	decoder := json.NewDecoder(response.Body)
	decoder.UseNumber()
	if err := decoder.Decode(&got.body); err != nil {
		a.t.Error(err)
	}
	return got
}

func (a *account) report(customer, identifier string, value int, at time.Time, headers ...string) reply {
	form := fmt.Sprintf("event_name=calls&identifier=%s&timestamp=%d&payload[stripe_customer_id]=%s&payload[value]=%d",
		identifier, at.Unix(), customer, value)
	return a.call(http.MethodPost, "/v1/billing/meter_events", form, headers...)
}

// at prints the value at a dotted path, in which # is the length of an array.
func (r reply) at(path string) string {
	value := r.body
	for step := range strings.SplitSeq(path, ".") {
		switch v := value.(type) {
		case map[string]any:
			var present bool
			if value, present = v[step]; !present {
				return "absent"
			}
		case []any:
			i, err := strconv.Atoi(step)
			if err != nil {
				return strconv.Itoa(len(v))
			}
			value = v[i]
		default:
			return "absent"
		}
	}
	return fmt.Sprint(value)
}

// want takes paths and values in turn.
func (r reply) want(status int, fields ...any) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("status %d, want %d: %v", r.status, status, r.body)
	}
	for i := 0; i < len(fields); i += 2 {
		if got, want := r.at(fields[i].(string)), fmt.Sprint(fields[i+1]); got != want {
			r.t.Errorf("%s is %s, want %s", fields[i], got, want)
		}
	}
	return r
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
