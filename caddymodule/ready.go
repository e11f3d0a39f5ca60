package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
)

func (h *Handler) provisionReady(caddy.Context) error {
	if h.ReadyEndpoint == "" {
		return nil
	}
	if err := checkPath(h.ReadyEndpoint); err != nil {
		return fmt.Errorf("ready_endpoint: %w", err)
	}
	if h.isOwnPath(h.ReadyEndpoint) {
		return errors.New("ready_endpoint: the block answers that path already; pick another")
	}
	return nil
}

// asksReady is false for a proxy's question, which 200 would admit.
func (h *Handler) asksReady(r *http.Request, s *requestState) bool {
	return h.ReadyEndpoint != "" && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		s.SentURL(r).Path == h.ReadyEndpoint && (h.endpoint == nil || !h.endpoint.Dialect.IsQuestion(r))
}

func (h *Handler) serveReady(w http.ResponseWriter, r *http.Request) {
	answer := struct {
		Ready  bool   `json:"ready"`
		Reason string `json:"reason,omitempty"`
	}{Ready: true}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	if err := h.app.hub.Ready(); err != nil {
		answer.Ready, answer.Reason = false, err.Error()
		w.WriteHeader(http.StatusServiceUnavailable)
	} else {
		skipLog(r)
	}
	_ = json.NewEncoder(w).Encode(answer) // fails only if the client has gone
}
