package caddymodule

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

// wrongTokens serves every console and API of the process, so that it outlasts a reload.
var wrongTokens = bearer.NewThrottle(time.Now)

// clientIP is the peer's address, or the one that a trusted proxy reports.
func clientIP(r *http.Request) string {
	ip, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	return ip
}
