package gate

import (
	"cmp"
	"net/http"
	"slices"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A VaultRoute is one way that requests take to a vault.
type VaultRoute struct {
	Vault vaultapi.Client
	// Gates are those that a request passes, in order.
	Gates []*Gate
}

// SetVaultRoutes gives the gate the routes on which it is the last. They are known
// only once all handlers are loaded, so this may be called while it serves.
func (g *Gate) SetVaultRoutes(routes []VaultRoute) { g.vaultRoutes.Store(&routes) }

// VaultRoutes returns what [Gate.SetVaultRoutes] was given.
func (g *Gate) VaultRoutes() []VaultRoute {
	return *cmp.Or(g.vaultRoutes.Load(), new([]VaultRoute))
}

// Terms returns what the vault is told of a license's requests on the route.
func (r VaultRoute) Terms(lic *verify.License) (vaultapi.Terms, error) {
	var merged vaultTerms
	for _, g := range r.Gates {
		terms, err := g.Policy.Terms(lic)
		if err != nil {
			return merged.Terms, err
		}
		merged.add(g, lic.ID, terms)
	}
	return merged.Terms, nil
}

// MissedVault reports whether err, which [Gate.Serve] has returned, means that a call got no answer from the vault.
func (g *Gate) MissedVault(r *http.Request, s *RequestState, err error) bool {
	unreachable := []int{http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}
	return s.vault != nil && s.Outcome != Denied && s.response != nil && s.response.failed &&
		r.Context().Err() == nil && slices.Contains(unreachable, g.StatusOf(err))
}

// AnswerForVault tells the client of a missed call so, in its provider's shape, and
// reports whether it did. The call has cost no quota.
func (g *Gate) AnswerForVault(w http.ResponseWriter, r *http.Request, s *RequestState, cause error) bool {
	d := denial.Unavailable("the vendor's vault does not answer", cause)
	d.Status = g.status(d)
	if !g.WriteLLMDenial(w, r, d) {
		return false
	}
	s.Denial = d
	g.Log.Error("the vault does not answer", zap.Error(cause))
	return true
}
