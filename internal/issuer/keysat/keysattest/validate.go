package keysattest

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"github.com/tollgate-gateway/tollgate/verify"
)

type reply struct {
	OK           bool      `json:"ok"`
	Reason       string    `json:"reason,omitempty"`
	LicenseID    string    `json:"license_id,omitempty"`
	ProductID    string    `json:"product_id,omitempty"`
	ProductSlug  string    `json:"product_slug,omitempty"`
	IssuedAt     time.Time `json:"issued_at,omitzero"`
	Status       string    `json:"status,omitempty"`
	MaxMachines  *int      `json:"max_machines,omitempty"`
	ExpiresAt    time.Time `json:"expires_at,omitzero"`
	Entitlements []string  `json:"entitlements,omitempty"`
	Trial        bool      `json:"is_trial,omitempty"`
	InGrace      bool      `json:"in_grace_period,omitempty"`
	GraceUntil   time.Time `json:"grace_until,omitzero"`
	MachineID    string    `json:"machine_id,omitempty"`
}

// newBucket returns Keysat's rate limit: bursts of 60, and then a call a second.
func newBucket() *rate.Limiter { return rate.NewLimiter(1, 60) }

func bucketName(key, forwardedFor string) string {
	if first, _, _ := strings.Cut(forwardedFor, ","); first != "" {
		return strings.TrimSpace(first)
	}
	return key[:min(len(key), 24)]
}

func (s *Server) admit(name string, now time.Time) bool {
	if s.buckets[name] == nil {
		s.buckets[name] = newBucket()
	}
	return s.buckets[name].AllowN(now, 1)
}

func (s *Server) serveValidate(w http.ResponseWriter, r *http.Request) {
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		http.Error(w, "the body must be JSON", http.StatusUnsupportedMediaType)
		return
	}
	var req Request
	if json.NewDecoder(r.Body).Decode(&req) != nil {
		http.Error(w, "the body is not a request", http.StatusBadRequest)
		return
	}
	s.mu.Lock()
	s.requests = append(s.requests, req)
	if h := s.override; h != nil {
		s.mu.Unlock()
		h.ServeHTTP(w, r)
		return
	}
	answer := reply{Reason: "rate_limited"}
	if now := time.Now(); s.admit(bucketName(req.Key, r.Header.Get("X-Forwarded-For")), now) {
		answer = s.validate(req, now)
	}
	body, _ := json.Marshal(answer) // the dates are a test's own
	s.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(body) // the client may have hung up
}

// validate makes Keysat's checks, in its order.
func (s *Server) validate(req Request, now time.Time) reply {
	key := strings.TrimSpace(req.Key)
	if _, err := verify.ParseLIC1(key); err != nil || strings.ContainsAny(key, " \t\n\v\f\r") {
		return reply{Reason: "bad_format"}
	}
	signed, err := verify.VerifyLIC1(key, s.public)
	if err != nil {
		return reply{Reason: "bad_signature"}
	}
	l := s.licenses[signed.ID]
	switch {
	case l == nil:
		return reply{Reason: "not_found"}
	case l.Status == "revoked" || l.Status == "suspended":
		return reply{Reason: l.Status}
	case l.Status != "active":
		return reply{Reason: "invalid_state"}
	case req.ProductSlug != nil && *req.ProductSlug != ProductSlug:
		return reply{Reason: "product_mismatch"}
	}
	ok := reply{
		OK: true, LicenseID: l.ID, ProductID: l.Product, ProductSlug: ProductSlug, IssuedAt: l.issuedAt, Status: l.Status,
		MaxMachines: &l.MaxMachines, ExpiresAt: l.ExpiresAt, Entitlements: l.Entitlements, Trial: l.Trial,
	}
	if !l.ExpiresAt.IsZero() && !now.Before(l.ExpiresAt) {
		ok.InGrace = true
		ok.GraceUntil = l.ExpiresAt.Add(l.Grace)
		if !now.Before(ok.GraceUntil) {
			return reply{Reason: "expired", LicenseID: l.ID, ProductID: l.Product, ExpiresAt: l.ExpiresAt}
		}
	}
	if req.Fingerprint == nil {
		return ok
	}
	switch {
	case slices.Contains(l.Machines, *req.Fingerprint):
	case l.MaxMachines == 0 || len(l.Machines) < l.MaxMachines:
		l.Machines = append(l.Machines, *req.Fingerprint)
	case l.MaxMachines == 1:
		return reply{Reason: "fingerprint_mismatch"}
	default:
		return reply{Reason: "too_many_machines", LicenseID: l.ID, ProductID: l.Product, MaxMachines: &l.MaxMachines}
	}
	ok.MachineID = uuid.NewSHA1(uuid.MustParse(l.ID), []byte(*req.Fingerprint)).String()
	return ok
}
