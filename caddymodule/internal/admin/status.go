package admin

import (
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/web/forwardauth"
)

// StatusPath answers GET with a [Status].
const StatusPath = "/license/status"

// Status is the state of a running gateway.
type Status struct {
	Blocks []Block `json:"blocks"`
	customers.Status
}

// A Block is a license block or a profile of the bridge.
type Block struct {
	// Where names the listeners, and the hosts and paths that lead to the block.
	Where   string   `json:"where"`
	Mode    string   `json:"mode"`
	Meter   string   `json:"meter"`
	Sources []Source `json:"sources"`
	// SiteLicense is nil unless the block has one.
	SiteLicense *site.Status `json:"site_license,omitempty"`
	// ForwardAuth is nil unless the block answers another proxy.
	ForwardAuth *forwardauth.Setup `json:"forward_auth,omitempty"`
}

// A Source is where a block's keys come from.
type Source struct {
	Kind     string   `json:"kind"`
	Online   bool     `json:"online"`
	Products []string `json:"products,omitempty"`
}

func (g Gateway) status(w http.ResponseWriter, r *http.Request) error {
	return writeJSON(w, Status{g.Blocks(), g.service(r).Status(r.Context())})
}
