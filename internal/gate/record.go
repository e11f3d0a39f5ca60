package gate

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// applyRecord puts the vendor's terms in place of those of d's license.
func (d *Decision) applyRecord(ctx context.Context) error {
	records, q, view := d.hub.Records, &d.query, &d.viewBuffer
	if !records.Cached(view, q.Slot, d.License) {
		if err := records.View(ctx, view, q.Slot, d.License, issuer.KeyHashes(d.source, q)); err != nil {
			d.view = nil
			return err
		}
	}
	d.view, d.License = view, view.License
	return nil
}

// checkRecord returns the denial that the vendor has ordered for the key or its license, or nil.
func (d *Decision) checkRecord() *denial.Denial {
	switch v := d.view; {
	case v == nil:
	case v.KeyRevoked(d.query.Now):
		return denial.New(denial.LicenseRevoked, "this key has been revoked; use the one that replaces it, or ask the vendor for a new one")
	case v.Suspension == nil:
		if hold := v.Hold(); hold != "" {
			return d.gate.onHold(hold)
		}
	case v.Suspension.Message == "":
		return denial.ForKey(verify.ErrSuspended)
	default:
		private := ": " + v.Suspension.Message
		suspended := denial.New(denial.LicenseSuspended, verify.ErrSuspended.Error()+private)
		suspended.Private = private
		return suspended
	}
	return nil
}

// KeyID returns the id of the key, or "" unless that has proved genuine.
func (d *Decision) KeyID() string {
	if d.view == nil {
		return ""
	}
	return d.view.KeyID()
}

// refusedStates has the denials that, from a source, tell the state of a real license.
var refusedStates = map[denial.Code]record.State{
	denial.LicenseExpired: record.Expired, denial.LicenseSuspended: record.Suspended, denial.LicenseRevoked: record.Revoked,
}

// noteUse tells the license's record of a real request.
func (d *Decision) noteUse() {
	switch {
	case d.onLastApproval: // which is no news from its issuer
	case d.view != nil:
		d.hub.Records.NoteUse(d.view, d.query.Now)
	case d.failed == sourceCheck && d.source != nil && refusedStates[d.Denial.Code] != "":
		keyID := record.KeyID(issuer.KeyHashes(d.source, &d.query)[0])
		d.hub.Records.NoteRefusal(refusedStates[d.Denial.Code], notedDenial(d.Denial, keyID))
	case d.unknownKey:
		d.noteUnknownKey()
	}
}

// noteUnknownKey is for an issuer that revokes a license by deleting it.
func (d *Decision) noteUnknownKey() {
	if !slices.ContainsFunc(d.gate.Scopes, func(scope Scope) bool { return scope.Online }) {
		return
	}
	for _, source := range d.gate.Sources.Fitting(d.query.Key, nil) {
		keyID := record.KeyID(issuer.KeyHashes(source, &d.query)[0])
		d.hub.Records.NoteDeleted(d.gate.asksAbout, notedDenial(d.Denial, keyID))
	}
}

// asksAbout reports whether the block asks a license server about such a license.
func (g *Gate) asksAbout(issued *record.Issued) bool {
	return slices.ContainsFunc(g.Scopes, func(scope Scope) bool {
		named := slices.ContainsFunc(scope.Products, func(product string) bool { return strings.EqualFold(product, issued.Product) })
		return scope.Online && scope.Source == issued.Source && (named || scope.Products == nil)
	})
}

// noteDenial keeps d as the latest denial of the request's license, if it has one.
func (g *Gate) noteDenial(s *RequestState, d *denial.Denial) {
	if s.License != nil { // so the hub has started
		g.Hub.Records().NoteDenial(s.License.ID, notedDenial(d, strings.Clone(s.KeyID)))
	}
}

func notedDenial(d *denial.Denial, keyID string) record.Denial {
	message := d.Error()
	return record.Denial{At: time.Now().UTC(), Code: string(d.Code), Message: message[:min(len(message), record.MaxText)], KeyID: keyID}
}

// Identify returns the id of a key, and its license as the first of gates' sources
// to accept it gives that. The id is set after a refusal too, unless no source takes
// keys of that form. It applies no record, revocation or rule, and counts as no use.
// The caller must have entered the hub.
func Identify(ctx context.Context, gates []*Gate, key string, freshness issuer.Freshness) (keyID string, lic *verify.License, err error) {
	var sources issuer.Set
	for _, g := range gates {
		sources = append(sources, g.Sources...)
	}
	q := issuer.Query{Key: key, Digest: cache.Sum(key), Now: time.Now(), Needs: noNeeds{}, Freshness: freshness}
	lic, source, err := sources.Resolve(ctx, &q)
	if source != nil {
		keyID = record.KeyID(issuer.KeyHashes(source, &q)[0])
	}
	return keyID, lic, err
}

type noNeeds struct{}

func (noNeeds) Question(verify.Entitlements, func(string) bool) ([]string, bool) { return nil, false }

func recordUnreadable(err error) *denial.Denial {
	return denial.Unavailable("the license's record cannot be read at the moment", errors.Join(ErrStore, err))
}
