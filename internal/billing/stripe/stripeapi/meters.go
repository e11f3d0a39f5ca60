package stripeapi

import (
	"context"
	"errors"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// A Meter turns the events that have its name into usage on invoices.
type Meter struct {
	Object
	EventName   string `json:"event_name"`
	Aggregation struct {
		// Formula is "sum", "count" or "last".
		Formula string `json:"formula"`
	} `json:"default_aggregation"`
	Customer PayloadKey `json:"customer_mapping"`
	Value    PayloadKey `json:"value_settings"`
	// Window is "hour" or "day" for a meter that keeps only the latest event of each.
	Window string `json:"event_time_window"`
}

// A PayloadKey names a field of an event's payload.
type PayloadKey struct {
	Name string `json:"event_payload_key"`
}

// ActiveMeters returns the account's meters, but for the archived ones.
func (c *Client) ActiveMeters(ctx context.Context) ([]Meter, error) {
	return all[Meter](ctx, c, "/v1/billing/meters", url.Values{"status": {"active"}})
}

// liveEventsPerSecond leaves room for five nodes within the 1,000 that Stripe allows.
const liveEventsPerSecond = 200

// ForMeters returns a client with a pace of its own, so that usage holds up no other call.
func (c *Client) ForMeters() *Client {
	limit := c.pace.Limit()
	if c.Live() {
		limit = max(limit, liveEventsPerSecond)
	}
	return &Client{base: c.base, key: c.key, pace: rate.NewLimiter(limit, perSecond)}
}

// A MeterEvent is some units of one customer.
type MeterEvent struct {
	Identifier, Customer string
	Value                int64
	Timestamp            time.Time
}

// SendMeterEvent makes one attempt. repeated is set if Stripe already had the identifier. The
// call has no idempotency key, with which each retry after a 500 would get that 500 again.
func (c *Client) SendMeterEvent(ctx context.Context, m *Meter, e MeterEvent) (repeated bool, err error) {
	form := url.Values{
		"event_name":                       {m.EventName},
		"identifier":                       {e.Identifier},
		"timestamp":                        {strconv.FormatInt(e.Timestamp.Unix(), 10)},
		"payload[" + m.Customer.Name + "]": {e.Customer},
		"payload[" + m.Value.Name + "]":    {strconv.FormatInt(e.Value, 10)},
	}
	_, err = sendOnce[struct{}](ctx, c, call{method: http.MethodPost, path: "/v1/billing/meter_events", form: form})
	refusal, ok := errors.AsType[*Error](err)
	if ok && refusal.Status == http.StatusBadRequest && strings.HasPrefix(refusal.Message, "An event already exists with identifier") {
		return true, nil
	}
	return false, err
}

type eventSummary struct {
	Object
	Value float64 `json:"aggregated_value"`
}

// MeterTotal returns what a meter has counted for a customer from one whole minute up to another.
func (c *Client) MeterTotal(ctx context.Context, meterID, customer string, from, to time.Time) (units int64, err error) {
	summaries, err := all[eventSummary](ctx, c, "/v1/billing/meters/"+url.PathEscape(meterID)+"/event_summaries", url.Values{
		"customer":   {customer},
		"start_time": {strconv.FormatInt(from.Unix(), 10)},
		"end_time":   {strconv.FormatInt(to.Unix(), 10)},
	})
	for _, summary := range summaries {
		units += int64(math.Round(summary.Value))
	}
	return units, err
}

// MeterErrorPrefix starts the types of the thin events which say that accepted meter events were not counted.
const MeterErrorPrefix = "v1.billing.meter."

// MeterErrors is the whole of such an event.
type MeterErrors struct {
	// Meter has no id if no meter had the events' name.
	Meter Object `json:"related_object"`
	Data  struct {
		Reason struct {
			Types []struct {
				Code  string `json:"code"`
				Count int64  `json:"error_count"`
			} `json:"error_types"`
		} `json:"reason"`
	} `json:"data"`
}

// MeterErrors fetches a thin event.
func (c *Client) MeterErrors(ctx context.Context, eventID string) (*MeterErrors, error) {
	return get[MeterErrors](ctx, c, "/v2/core/events/"+url.PathEscape(eventID), nil)
}
