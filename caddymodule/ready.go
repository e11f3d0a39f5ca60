package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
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
	h.app.readyBlocks = append(h.app.readyBlocks, h)
	return nil
}

// checkReadyHosts warns if no probe by address can reach a ready_endpoint. Caddy answers
// an unknown host with an empty 200, so such a probe would always pass.
func (a *App) checkReadyHosts(app *caddyhttp.App) {
	takesAnyHost := func(h *Handler) bool { return placement.TakesAnyHost(app, h) }
	if a.readyBlocks != nil && !slices.ContainsFunc(a.readyBlocks, takesAnyHost) {
		a.warn("ready_endpoint answers only for its site's host names, so a probe that sends an IP address as Host, as a kubelet does, " +
			"misses it and may always pass; write the site's address as :<port>, or have the probe send one of those names")
	}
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
