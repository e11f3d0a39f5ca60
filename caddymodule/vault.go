package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

func checkSponsor(sponsor string) error {
	if strings.TrimSpace(sponsor) == "" || len(sponsor) > 200 || strings.ContainsFunc(sponsor, unicode.IsControl) || strings.ContainsAny(sponsor, "{}") {
		return errors.New("want the name or the id that `tollgate-vault sponsor list` shows, written out or as the Caddyfile's {$NAME}")
	}
	return nil
}

func (l *Limits) vaultOptions() []syntax.Option {
	return []syntax.Option{
		syntax.Checked("sponsor <name or id>", &l.Sponsor, checkSponsor),
		syntax.Args("models <pattern>...", 1, -1, func(args []string) error {
			l.Models = append(l.Models, args...)
			return vaultapi.CheckPatterns(l.Models)
		}).Repeated(),
		syntax.Args("markup <factor>", 1, 1, func(args []string) error {
			markup, err := policy.ParseMarkup(args[0])
			l.Markup = json.Number(markup.String())
			return err
		}),
	}
}

// readVaultTerms checks the sponsor and the models, and returns the markup.
func (l *Limits) readVaultTerms() (markup policy.Markup, err error) {
	if l.Sponsor != "" {
		if err := checkSponsor(l.Sponsor); err != nil {
			return 0, fmt.Errorf("sponsor: %w", err)
		}
	}
	if l.Models != nil {
		if err := vaultapi.CheckPatterns(l.Models); err != nil {
			return 0, fmt.Errorf("models: %w", err)
		}
	}
	if l.Markup != "" {
		if markup, err = policy.ParseMarkup(string(l.Markup)); err != nil {
			return 0, fmt.Errorf("markup: %w", err)
		}
	}
	return markup, nil
}

// noteVaultTerms keeps what `license status` asks the vault about, and warns of a markup that looks like a percent.
func (h *Handler) noteVaultTerms(l *Limits, markup policy.Markup) {
	h.gate.Named.Add(vaultapi.Named{Sponsors: []string{l.Sponsor}, Models: l.Models})
	if factor := usd.Amount(markup); factor != 0 && (factor < usd.Dollar || factor >= 10*usd.Dollar) {
		h.app.warn(fmt.Sprintf("`markup %s` charges a license %[1]s times the cost; to add 25%%, write 1.25", markup))
	}
}

func (l *Limits) spends() bool  { return l.Sponsor != "" || len(l.Budget) > 0 }
func (l *Limits) resells() bool { return l.Models != nil || l.Markup != "" }

// usesVault reports whether the block or one of its plans has an option that only the vault reads.
func (h *Handler) usesVault() bool {
	return h.anyLimits((*Limits).spends) || h.anyLimits((*Limits).resells)
}

// locateVaults tells the blocks where their requests go, for `license status` and the pages.
func (a *App) locateVaults(app *caddyhttp.App) {
	routes := map[*gate.Gate][]gate.VaultRoute{}
	found := placement.VaultRoutes(app)
	for _, way := range found {
		_, socket, _, _ := caddy.SplitNetworkAddress(caddy.NewReplacer().ReplaceKnown(way.Dial, "")) // Caddy refuses a bad one
		for _, gates := range gatesOn(way) {
			last := gates[len(gates)-1]
			routes[last] = append(routes[last], gate.VaultRoute{Vault: vaultapi.Client(socket), Gates: gates})
		}
	}
	for _, h := range a.vaultBlocks {
		h.gate.SetVaultRoutes(routes[h.gate])
		if found == nil && h.anyLimits((*Limits).resells) {
			a.warn("only the vault enforces `models` and `markup`, and no reverse_proxy leads to its " + vaultapi.SocketName)
		}
	}
}

// gatesOn returns the gates that all requests to a vault pass, and those together with each branch's.
func gatesOn(way placement.VaultRoute) (all [][]*gate.Gate) {
	for branch := range len(way.Before) + 1 {
		var gates []*gate.Gate
		onBranch := false
		for _, p := range way.Before {
			if h, ok := p.Handler.(*Handler); ok && h.gate.Vault && (p.Branch == 0 || p.Branch == branch) {
				gates = append(gates, h.gate)
				onBranch = onBranch || p.Branch == branch
			}
		}
		if onBranch {
			all = append(all, gates)
		}
	}
	return all
}

// answersForVault answers a call that the vault has missed, unless the site's handle_errors would.
func (h *Handler) answersForVault(w http.ResponseWriter, r *http.Request, s *requestState, err error) bool {
	if !h.gate.MissedVault(r, &s.RequestState, err) {
		return false
	}
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if config := cmp.Or(server, new(caddyhttp.Server)).Errors; config != nil && handles(config.Routes, config.WithError(r, err)) {
		return false
	}
	return h.gate.AnswerForVault(w, r, &s.RequestState, err)
}

// handles reports whether any handler in routes may get r.
func handles(routes caddyhttp.RouteList, r *http.Request) bool {
	return slices.ContainsFunc(routes, func(route caddyhttp.Route) bool {
		if matches, err := route.MatcherSets.AnyMatchWithError(r); !matches {
			return err != nil
		}
		return slices.ContainsFunc(route.Handlers, func(handler caddyhttp.MiddlewareHandler) bool {
			subroute, nested := handler.(*caddyhttp.Subroute)
			return !nested || handles(subroute.Routes, r)
		})
	})
}
