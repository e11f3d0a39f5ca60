package keygen

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// An Event is a webhook whose signature has been verified. It holds no key.
type Event struct {
	// Name is Keygen's, such as "license.suspended".
	Name string
	// Created is when it happened, by Keygen's clock.
	Created time.Time
	// Token is the same for an event and its manual retries.
	Token string
	// Resources are what it is about.
	Resources []EventResource
}

// An EventResource is one resource in an event's payload.
type EventResource struct {
	ID string
	// License and Policy are the ids of those it belongs to, or "".
	License, Policy string
}

// VerifyWebhook checks a delivery to endpoint, the URL that is registered with
// Keygen. Each key is tried with the algorithms of its kind. The error matches
// [verify.ErrSignature] unless the delivery is Keygen's.
func VerifyWebhook(endpoint *url.URL, header http.Header, body []byte, keys ...verify.PublicKey) (*Event, error) {
	m := verify.KeygenMessage{
		Method: http.MethodPost, Host: endpoint.Hostname(), Target: endpoint.RequestURI(), Body: body,
		Date: cmp.Or(header.Get("Keygen-Date"), header.Get("Date")), Signature: header.Get("Keygen-Signature"),
	}
	var date time.Time
	var err error
	for _, alg := range []verify.Algorithm{verify.Ed25519, verify.ECDSAP256, verify.RSA, verify.RSAPSS} {
		if date, err = m.Verify(alg, keys...); err == nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	if age := time.Since(date); age > maxAge || age < -maxAhead {
		return nil, fmt.Errorf("the delivery's date is off by %s: a replay, or this machine's clock is wrong", age.Abs().Round(time.Second))
	}
	return readEvent(body)
}

type eventResource struct {
	ID            string
	Relationships struct {
		License, Policy struct{ Data struct{ ID string } }
	}
}

func readEvent(body []byte) (*Event, error) {
	var doc struct {
		Data struct {
			Type       string
			Attributes struct {
				Event, Payload string
				Created        time.Time
			}
			Meta struct{ IdempotencyToken string }
		}
	}
	attributes := &doc.Data.Attributes
	if json.Unmarshal(body, &doc) != nil || doc.Data.Type != "webhook-events" || attributes.Event == "" || attributes.Created.IsZero() {
		return nil, errors.New("the body is not a webhook event")
	}
	event := &Event{Name: attributes.Event, Created: attributes.Created, Token: doc.Data.Meta.IdempotencyToken}
	// A payload that cannot be read leaves an event with no resources.
	var list struct{ Data []eventResource }
	var one struct{ Data eventResource }
	if payload := []byte(attributes.Payload); json.Unmarshal(payload, &list) != nil && json.Unmarshal(payload, &one) == nil {
		list.Data = []eventResource{one.Data}
	}
	for _, r := range list.Data {
		event.Resources = append(event.Resources, EventResource{
			strings.ToLower(r.ID), strings.ToLower(r.Relationships.License.Data.ID), strings.ToLower(r.Relationships.Policy.Data.ID),
		})
	}
	return event, nil
}
