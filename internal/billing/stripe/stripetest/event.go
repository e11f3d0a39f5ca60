package stripetest

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"time"
)

// preBasil is the last version before fields moved in 2025-03-31.basil.
const preBasil = "2025-02-24.acacia"

// An Event tells of a change, with the object as it was then.
type Event struct {
	identity
	Type string
	// Object is the id of what it is about.
	Object string

	data    object
	thin    bool
	related object // of a thin event
}

func (s *Server) emit(eventType string, about entry) {
	if !s.silent {
		s.publish(&Event{identity: s.identify("evt"), Type: eventType, Object: about.key(), data: about.render(s)})
	}
}

// emitMeterError reports a discarded meter event. The meter is nil if none has its name.
func (s *Server) emitMeterError(m *meter, discarded MeterEvent) {
	e := &Event{identity: s.identify("evt_" + s.mode()), Type: "v1.billing.meter.no_meter_found", thin: true}
	if m != nil {
		e.Type = "v1.billing.meter.error_report_triggered"
		e.Object = m.ID
		e.related = object{"id": m.ID, "type": "billing.meter", "url": "/v1/billing/meters/" + m.ID}
	}
	sample := object{
		"error_message": "The event for " + discarded.EventName + " was not counted: " + discarded.Error + ".",
		"request":       object{"identifier": discarded.Identifier},
	}
	e.data = object{
		"developer_message_summary": "There is 1 invalid event",
		"reason": object{
			"error_count": 1,
			"error_types": []object{{"code": discarded.Error, "error_count": 1, "sample_errors": []object{sample}}},
		},
		"validation_start": isoTime(s.now.Add(-10 * time.Second)),
		"validation_end":   isoTime(s.now),
	}
	s.publish(e)
}

func isoTime(t time.Time) string { return t.Format("2006-01-02T15:04:05.000Z") }

func (s *Server) publish(e *Event) {
	s.events = append(s.events, e)
	s.byID[e.ID] = e
	for _, to := range s.endpoints {
		if to.Thin == e.thin && (len(to.Types) == 0 || slices.Contains(to.Types, e.Type)) {
			s.queue = append(s.queue, &delivery{event: e, to: to})
		}
	}
}

// Events returns the events of these types, or of all, starting with the oldest.
func (s *Server) Events(types ...string) []*Event {
	defer s.lock()()
	return slices.DeleteFunc(slices.Clone(s.events), func(e *Event) bool {
		return len(types) > 0 && !slices.Contains(types, e.Type)
	})
}

// render gives a thin event without its data, as it is delivered.
func (e *Event) render(s *Server) object {
	o := object{"id": e.ID, "type": e.Type, "livemode": s.options.Live}
	if e.thin {
		o["object"] = "v2.core.event"
		o["created"] = isoTime(e.created)
		if e.related != nil {
			o["related_object"] = e.related
		}
		return o
	}
	o["object"] = "event"
	o["api_version"] = Version
	o["created"] = e.created.Unix()
	o["data"] = map[string]any{"object": e.data} // not an object, which a request could expand
	o["pending_webhooks"] = 1
	o["request"] = object{"id": nil, "idempotency_key": nil}
	return o
}

func (e *Event) body(s *Server, old bool) []byte {
	o := e.render(s)
	if old && !e.thin {
		o["api_version"] = preBasil
		o["data"] = object{"object": downgrade(e.data)}
	}
	body, err := json.MarshalIndent(o, "", "  ")
	if err != nil {
		panic(err)
	}
	return body
}

// downgrade returns a copy of an object with its fields where they were before basil.
func downgrade(current object) object {
	o := maps.Clone(current)
	switch o["object"] {
	case "subscription":
		first := o["items"].(object)["data"].([]object)[0]
		o["current_period_start"] = first["current_period_start"]
		o["current_period_end"] = first["current_period_end"]
		o["items"] = downgrade(o["items"].(object))
	case "subscription_item":
		delete(o, "current_period_start")
		delete(o, "current_period_end")
	case "invoice":
		o["subscription"] = o["parent"].(object)["subscription_details"].(object)["subscription"]
		o["paid"] = o["status"] == "paid"
		o["lines"] = downgrade(o["lines"].(object))
		delete(o, "parent")
	case "line_item":
		o["price"] = object{"id": o["pricing"].(object)["price_details"].(object)["price"], "object": "price"}
		delete(o, "pricing")
		delete(o, "parent")
	case "list":
		data := slices.Clone(o["data"].([]object))
		for i := range data {
			data[i] = downgrade(data[i])
		}
		o["data"] = data
	}
	return o
}

const maxEventTypes = 20

func (s *Server) listEvents(c call) (object, *apiError) {
	types := array(c.form, "types")
	if len(types) > maxEventTypes {
		return nil, invalid("types", "Invalid array: must contain at most %d elements", maxEventTypes)
	}
	var since time.Time
	if c.form.Has("created[gte]") {
		var err *apiError
		if since, err = c.time("created[gte]"); err != nil {
			return nil, err
		}
	}
	oldest := s.now.Add(-30 * Day)
	var events []*Event
	for _, e := range s.events {
		if !e.created.Before(since) && !e.created.Before(oldest) && !e.thin {
			events = append(events, e)
		}
	}
	return page(s, c, newestFirst(events), func(e *Event) bool {
		return len(types) == 0 || slices.Contains(types, e.Type)
	})
}

func (s *Server) getThinEvent(c call) (object, *apiError) {
	e, ok := s.byID[c.id].(*Event)
	if !ok || !e.thin {
		return nil, &apiError{status: http.StatusNotFound, Type: "invalid_request_error", Code: "not_found", Message: "The resource wasn't found."}
	}
	o := e.render(s)
	o["data"] = e.data
	return o, nil
}
