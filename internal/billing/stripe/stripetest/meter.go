package stripetest

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Meter sums the values of the events that have its name.
type Meter struct {
	EventName string
	// CustomerKey and ValueKey are the payload's fields. Default: stripe_customer_id and value.
	CustomerKey, ValueKey string
}

type meter struct {
	identity
	Meter
	archivedAt time.Time
}

// AddMeter adds a meter, and returns its id.
func (s *Server) AddMeter(m Meter) string {
	defer s.lock()()
	m.CustomerKey = cmp.Or(m.CustomerKey, "stripe_customer_id")
	m.ValueKey = cmp.Or(m.ValueKey, "value")
	added := &meter{identity: s.identify("mtr"), Meter: m}
	s.byID[added.ID] = added
	s.meters = append(s.meters, added)
	return added.ID
}

// ArchiveMeter deactivates a meter. Its events still get 200, and are not counted.
func (s *Server) ArchiveMeter(eventName string) {
	defer s.lock()()
	m := s.meterNamed(eventName)
	s.require(m != nil, "no meter has the event name %q", eventName)
	m.archivedAt = s.now
}

// DiscardMeterEvents has every meter event get 200, and then be reported with
// this error code and not counted. An empty code ends that.
func (s *Server) DiscardMeterEvents(code string) {
	defer s.lock()()
	s.meterFailure = code
}

func (s *Server) meterNamed(eventName string) *meter {
	for _, m := range slices.Backward(s.meters) {
		if m.EventName == eventName {
			return m
		}
	}
	return nil
}

// A MeterEvent is one that the server has answered with 200.
type MeterEvent struct {
	EventName, Identifier, Customer string
	Value                           int64
	Timestamp, Received             time.Time
	// Error is the code with which it was discarded, or empty if it counts.
	Error string
}

// MeterEvents returns the accepted events, in the order of their arrival.
func (s *Server) MeterEvents() []MeterEvent {
	defer s.lock()()
	return slices.Clone(s.meterEvents)
}

// Counted returns the sum of all that a meter has counted for a customer.
func (s *Server) Counted(customer, eventName string) int64 {
	defer s.lock()()
	return s.usage(customer, eventName, Period{End: s.now.Add(Day)})
}

// Billed returns the sum of a meter's lines on a customer's finalized invoices,
// whether or not those were paid.
func (s *Server) Billed(customer, eventName string) int64 {
	defer s.lock()()
	var sum int64
	for _, sub := range s.subscriptions {
		for _, inv := range sub.invoices {
			for _, l := range inv.lines {
				if sub.Customer == customer && inv.status != "draft" && l.item.price.Meter == eventName {
					sum += l.item.quantity
				}
			}
		}
	}
	return sum
}

func (s *Server) usage(customer, eventName string, period Period) int64 {
	var sum int64
	for _, e := range s.meterEvents {
		if e.Customer == customer && e.EventName == eventName && e.Error == "" && period.Contains(e.Timestamp) {
			sum += e.Value
		}
	}
	return sum
}

const (
	meterEventsPath = "/v1/billing/meter_events"
	maxIdentifier   = 100
)

func (s *Server) createMeterEvent(c call) (object, *apiError) {
	e := MeterEvent{EventName: c.form.Get("event_name"), Identifier: c.form.Get("identifier"), Timestamp: s.now, Received: s.now}
	payload := map[string]string{}
	for name := range c.form {
		if field, ok := strings.CutPrefix(name, "payload["); ok {
			payload[strings.TrimSuffix(field, "]")] = c.form.Get(name)
		}
	}
	if c.form.Has("timestamp") {
		var err *apiError
		if e.Timestamp, err = c.time("timestamp"); err != nil {
			return nil, err
		}
	}
	switch {
	case e.EventName == "":
		return nil, missing("event_name")
	case len(payload) == 0:
		return nil, missing("payload")
	case len(e.Identifier) > maxIdentifier:
		return nil, invalid("identifier", "Invalid string: must be at most %d characters", maxIdentifier)
	case e.Timestamp.Before(s.now.Add(-35 * Day)):
		return nil, invalid("timestamp", "The event timestamp cannot be more than 35 days in the past.")
	case e.Timestamp.After(s.now.Add(5 * time.Minute)):
		return nil, invalid("timestamp", "The event timestamp cannot be more than 5 minutes in the future.")
	case e.Identifier == "":
		e.Identifier = s.newID("mev")
	}
	if seen, ok := s.identifiers[e.Identifier]; ok && s.now.Sub(seen) < Day {
		return nil, invalid("", "An event already exists with identifier %s.", e.Identifier)
	}
	s.identifiers[e.Identifier] = s.now
	m := s.meterNamed(e.EventName)
	e.Error = s.readPayload(&e, m, payload)
	s.meterEvents = append(s.meterEvents, e)
	if e.Error != "" {
		s.emitMeterError(m, e)
	}
	return object{
		"object":     "billing.meter_event",
		"created":    s.now.Unix(),
		"event_name": e.EventName,
		"identifier": e.Identifier,
		"livemode":   s.options.Live,
		"payload":    payload,
		"timestamp":  e.Timestamp.Unix(),
	}, nil
}

// readPayload fills in the event's customer and value, and returns the code of
// the error that Stripe would find after it has answered.
func (s *Server) readPayload(e *MeterEvent, m *meter, payload map[string]string) string {
	if m == nil {
		return "no_meter"
	}
	e.Customer = payload[m.CustomerKey]
	value, hasValue := payload[m.ValueKey]
	var err error
	e.Value, err = strconv.ParseInt(value, 10, 64)
	switch {
	case !m.archivedAt.IsZero():
		return "archived_meter"
	case e.Customer == "":
		return "meter_event_no_customer_defined"
	case s.findCustomer(e.Customer) == nil:
		return "meter_event_customer_not_found"
	case !hasValue:
		return "meter_event_value_not_found"
	case err != nil || e.Value < 0:
		return "meter_event_invalid_value"
	}
	return s.meterFailure
}

// beginMetering admits one meter event at a time for each customer and meter.
func (s *Server) beginMetering(c call) (end func(), err *apiError) {
	m := s.meterNamed(c.form.Get("event_name"))
	if c.path != meterEventsPath || m == nil {
		return func() {}, nil
	}
	key := m.ID + " " + c.form.Get("payload["+m.CustomerKey+"]")
	if s.metering[key] {
		return func() {}, &apiError{status: http.StatusTooManyRequests, Type: "invalid_request_error", Code: "rate_limit",
			Message: "Only one call at a time is allowed for a customer and meter."}
	}
	s.metering[key] = true
	return func() {
		defer s.lock()()
		delete(s.metering, key)
	}, nil
}

func (m *meter) status() string {
	if m.archivedAt.IsZero() {
		return "active"
	}
	return "inactive"
}

func (m *meter) render(s *Server) object {
	return object{
		"id":                  m.ID,
		"object":              "billing.meter",
		"created":             m.created.Unix(),
		"customer_mapping":    object{"type": "by_id", "event_payload_key": m.CustomerKey},
		"default_aggregation": object{"formula": "sum"},
		"display_name":        m.EventName,
		"event_name":          m.EventName,
		"event_time_window":   nil,
		"livemode":            s.options.Live,
		"status":              m.status(),
		"status_transitions":  object{"deactivated_at": seconds(m.archivedAt)},
		"updated":             m.created.Unix(),
		"value_settings":      object{"event_payload_key": m.ValueKey},
	}
}

type summary struct {
	meter    *meter
	customer string
	period   Period
}

func (s *Server) listSummaries(c call) (object, *apiError) {
	m, err := find[*meter](s, c, "billing.meter")
	if err != nil {
		return nil, err
	}
	customer := c.form.Get("customer")
	if customer == "" {
		return nil, missing("customer")
	}
	if s.findCustomer(customer) == nil {
		return nil, noSuchParameter("customer", "customer", customer)
	}
	window := c.form.Get("value_grouping_window")
	step, ok := map[string]time.Duration{"": time.Minute, "hour": time.Hour, "day": Day}[window]
	if !ok {
		return nil, invalid("value_grouping_window", "Invalid value_grouping_window: must be one of day or hour")
	}
	var bounds [2]time.Time
	for i, name := range []string{"start_time", "end_time"} {
		if bounds[i], err = c.time(name); err != nil {
			return nil, err
		}
		if !bounds[i].Truncate(step).Equal(bounds[i]) {
			return nil, invalid(name, "%s must be aligned with %s boundaries.", name, cmp.Or(window, "minute"))
		}
	}
	start, end := bounds[0], bounds[1]
	if !start.Before(end) {
		return nil, invalid("start_time", "start_time must be before end_time.")
	}
	if window == "" {
		step = end.Sub(start)
	}
	var summaries []summary
	for ; end.After(start); end = end.Add(-step) {
		summaries = append(summaries, summary{m, customer, Period{end.Add(-step), end}})
	}
	return page(s, c, summaries, nil)
}

func (u summary) key() string {
	return fmt.Sprintf("mtrusg_%d_%d", u.period.Start.Unix(), u.period.End.Unix())
}

func (u summary) render(s *Server) object {
	return object{
		"id":     u.key(),
		"object": "billing.meter_event_summary",
		// Stripe writes the sum as a decimal, which does not decode into an integer.
		"aggregated_value": decimal(s.usage(u.customer, u.meter.EventName, u.period)),
		"end_time":         u.period.End.Unix(),
		"livemode":         s.options.Live,
		"meter":            u.meter.ID,
		"start_time":       u.period.Start.Unix(),
	}
}

type decimal int64

// MarshalJSON writes the number with a fraction of zero.
func (d decimal) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, "%d.0", d), nil }
