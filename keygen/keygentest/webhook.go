package keygentest

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/google/uuid"
)

type members = map[string]any

// Event returns the body of a webhook event that happens now. id is that of the
// license, policy, product, user or entitlement that name begins with. The
// payload has only the resource's identity.
func (s *Server) Event(name, id string) []byte {
	kind, change, _ := strings.Cut(name, ".")
	plural := strings.Replace(kind, "policy", "policie", 1) + "s"
	owner := members{"data": members{"type": plural, "id": id}}
	payload := owner
	if list, _, _ := strings.Cut(change, "."); list == "entitlements" || list == "users" {
		payload = members{"data": []members{{"type": kind + "-" + list, "id": uuid.NewString(), "relationships": members{kind: owner}}}}
	}
	return s.event(name, payload)
}

// MachineEvent is [Server.Event] for a machine of the license with licenseID.
func (s *Server) MachineEvent(name, licenseID string) []byte {
	license := members{"data": members{"type": "licenses", "id": licenseID}}
	return s.event(name, members{"data": members{"type": "machines", "id": uuid.NewString(), "relationships": members{"license": license}}})
}

func (s *Server) event(name string, payload members) []byte {
	text, _ := json.Marshal(payload) // maps of strings always encode
	s.mu.Lock()
	defer s.mu.Unlock()
	body, _ := json.Marshal(members{"data": members{
		"id": uuid.NewString(), "type": "webhook-events",
		"attributes":    members{"event": name, "payload": string(text), "status": "DELIVERING", "created": s.now().Format("2006-01-02T15:04:05.000Z")},
		"relationships": members{"account": members{"data": members{"type": "accounts", "id": s.Account}}},
		"meta":          members{"idempotencyToken": uuid.NewString()},
	}})
	return body
}

// Delivery returns the request that delivers an event to endpoint, freshly
// dated and signed with Ed25519.
func (s *Server) Delivery(endpoint string, event []byte) *http.Request {
	s.t.Helper()
	return s.DeliveryWith("ed25519", endpoint, event)
}

// DeliveryWith is [Server.Delivery] for an endpoint with another signature
// algorithm. [Server.PublicKeyFor] gives its key.
func (s *Server) DeliveryWith(algorithm, endpoint string, event []byte) *http.Request {
	s.t.Helper()
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, endpoint, bytes.NewReader(event))
	if err != nil {
		s.t.Fatal(err)
	}
	req.Header.Set("Content-Type", "application/json")
	s.mu.Lock()
	defer s.mu.Unlock()
	message{req.Method, req.Host, req.URL.RequestURI(), s.now(), event}.signWith(req.Header, s.Account, s.signerFor(algorithm))
	return req
}
