package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
)

const (
	// stateNoKey is the state of a sponsor that would be active if it had a working key.
	stateNoKey = "no_key"
	// maxRefusedShown is how many refused items a report of health has.
	maxRefusedShown = 5

	noKeyAdvice = "it has no working key, so its calls are refused; give the vault one with --key-file, which also survives a restart"
)

func (v *Vault) hasWorkingKey(sponsor string) bool {
	return slices.ContainsFunc(v.ring.OfSponsor(sponsor), keyring.Info.Works)
}

// withKeyState adds to a sponsor's state what only the key ring knows.
func (v *Vault) withKeyState(s books.Sponsor) books.Sponsor {
	if s.State == books.StateActive && !v.hasWorkingKey(s.ID) {
		s.State = stateNoKey
	}
	return s
}

// warnOfMissingKeys is for the start, after which the keys that `key add` gave are gone.
func (v *Vault) warnOfMissingKeys() {
	for _, s := range v.books.Names() {
		if !v.hasWorkingKey(s.ID) {
			v.config.Log.Warn("a sponsor cannot serve: "+noKeyAdvice, zap.String("sponsor", s.ID), zap.String("name", s.Name))
		}
	}
}

// health reports on what a gateway's configuration names.
func (v *Vault) health(ctx context.Context, named vaultapi.Named) vaultapi.Health {
	refused := v.refusals.list()
	h := vaultapi.Health{Sponsors: []vaultapi.SponsorHealth{}, Refused: refused[:min(len(refused), maxRefusedShown)]}
	h.Warnings = slices.Clone(*v.priceWarnings.Load())
	priced := slices.Collect(maps.Keys(*v.prices.Load()))
	for _, pattern := range named.Models {
		if terms := (vaultapi.Terms{Models: [][]string{{pattern}}}); !slices.ContainsFunc(priced, terms.Allows) {
			h.Warnings = append(h.Warnings, "`models "+pattern+"` matches no model in the price file")
		}
	}
	for _, name := range named.Sponsors {
		id, _ := v.books.Resolve(name)
		s, err := v.books.Show(ctx, id)
		switch {
		case errors.Is(err, books.ErrUnknownSponsor):
			h.Sponsors = append(h.Sponsors, vaultapi.SponsorHealth{Sponsor: name, State: "unknown",
				Problems: []string{"the vault has no sponsor with this name or id; `tollgate-vault sponsor list` shows those that it has"}})
		case err != nil:
			h.Error = err.Error()
		default:
			h.Sponsors = append(h.Sponsors, v.sponsorHealth(s))
		}
	}
	if h.Error == "" && v.books.Failing() {
		h.Error = "spending cannot be stored; see the vault's log"
	}
	return h
}

// status is health for all sponsors.
func (v *Vault) status(ctx context.Context, _ AdminArgs) (vaultapi.Health, error) {
	var ids []string
	for _, s := range v.books.Names() {
		ids = append(ids, s.ID)
	}
	return v.health(ctx, vaultapi.Named{Sponsors: ids}), nil
}

func (v *Vault) sponsorHealth(s books.Sponsor) vaultapi.SponsorHealth {
	h := vaultapi.SponsorHealth{Sponsor: cmp.Or(s.Name, s.ID), Remaining: s.Remaining}
	const addFunds = "; add some with `tollgate-vault sponsor fund`"
	switch {
	case s.State == books.StatePaused:
		h.Problems = append(h.Problems, "it is paused, until `tollgate-vault sponsor resume`")
	case s.Funded == 0, s.State == books.StateExhausted && s.Funded-s.Spent < usd.Dollar/100:
		s.State = books.StateExhausted
		h.Problems = append(h.Problems, "it has no funds left"+addFunds)
	case s.State == books.StateExhausted: // one large call does not keep smaller ones from being served
		s.State = books.StateActive
		h.Problems = append(h.Problems, "its funds did not cover the latest call"+addFunds)
	}
	h.State = v.withKeyState(s).State
	explained := false
	for _, k := range v.ring.OfSponsor(s.ID) {
		if k.Works() {
			h.Keys++
		}
		if problem := keyProblem(k); problem != "" {
			explained = true
			h.Problems = append(h.Problems, fmt.Sprintf("the %s key %s %s", k.Provider, k.ID, problem))
		}
	}
	if h.Keys == 0 && !explained {
		h.Problems = append(h.Problems, noKeyAdvice)
	}
	return h
}

func keyProblem(k keyring.Info) string {
	const most = 5
	switch resume := ", until `tollgate-vault key resume " + k.ID + "`"; {
	case k.State == keyring.Revoked:
	case k.State == keyring.Invalid:
		return "is refused by the provider; give the vault another with --key-file"
	case k.State == keyring.OutOfFunds:
		return "belongs to an account that is out of funds; pay the provider"
	case k.Paused:
		return "is paused after a spike in cost" + resume
	case len(k.PausedLicenses) > most:
		return fmt.Sprintf("is paused for %d licenses after spikes in cost%s", len(k.PausedLicenses), resume)
	case len(k.PausedLicenses) > 0:
		return "is paused for the license " + strings.Join(k.PausedLicenses, " and ") + " after a spike in cost" + resume
	case k.RejectedWith == http.StatusPaymentRequired:
		return "got 402 for its latest call, so its account may be out of funds"
	case k.RejectedWith != 0:
		return "was refused for its latest call, and no probe could tell whether it is still valid"
	case k.State == keyring.Registered && k.Error != "":
		return "is not confirmed: " + k.Error
	}
	return ""
}
