// Package keygen turns Keygen's calls into the verdicts that the online
// source keeps. Start from [NewIssuer].
package keygen

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/offline"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Config is an account and what to accept from it.
type Config struct {
	keygenapi.Config
	// Products are UUIDs in lower case. Nil accepts every product.
	Products []string
	// Policies are UUIDs in lower case. Nil accepts every policy.
	Policies []string
	// Fingerprint accepts a license only from a machine that is activated for it.
	Fingerprint bool
}

// Issuer implements [online.Issuer].
type Issuer struct {
	config Config
	client *keygenapi.Client
	scope  string
	access tokenAccess
}

// NewIssuer checks config. It makes no call.
func NewIssuer(config Config) (*Issuer, error) {
	client, err := keygenapi.NewClient(config.Config)
	if err != nil {
		return nil, err
	}
	// Blocks that accept different products get different verdicts on one key,
	// so they must not share a record.
	products := issuer.Scope(slices.Sorted(slices.Values(config.Products))...)
	scope := issuer.Scope("keygen", client.AccountURL(), products, strconv.FormatBool(config.Token != ""))
	if config.Policies != nil || config.Fingerprint || config.Environment != "" || client.Algorithm() != verify.Ed25519 {
		policies := issuer.Scope(slices.Sorted(slices.Values(config.Policies))...)
		scope = issuer.Scope(scope, policies, strconv.FormatBool(config.Fingerprint), config.Environment, string(client.Algorithm()))
	}
	return &Issuer{config: config, client: client, scope: scope}, nil
}

// KeyHashes implements [issuer.Speller].
func (*Issuer) KeyHashes(q *issuer.Query) []cache.Digest {
	return []cache.Digest{offline.KeyHash(q.Key)}
}

// UsesFingerprint implements [online.Issuer].
func (i *Issuer) UsesFingerprint() bool { return i.config.Fingerprint }

// Name implements [online.Issuer].
func (i *Issuer) Name() string { return i.client.AccountURL() }

// Scope implements [online.Issuer].
func (i *Issuer) Scope() string { return i.scope }

// Fit implements [online.Issuer]. A vendor can choose any text as a key, but
// what Keygen could not store is not worth a call.
func (*Issuer) Fit(key string) issuer.Fit {
	if key == "" || len(key) > keygenapi.MaxKeySize || !utf8.ValidString(key) || strings.ContainsFunc(key, unicode.IsControl) {
		return issuer.Never
	}
	return issuer.Maybe
}

// evidence is the stored form of a verdict: one refusal, or approvals that
// each prove the entitlements in their scope, with the list if a token may read it.
type evidence struct {
	Validations []keygenapi.Signed `json:"validations"`
	Pages       []keygenapi.Signed `json:"pages,omitempty"`
}

// verified is evidence whose signatures have been checked.
type verified struct {
	validations []*keygenapi.Validation
	pages       []*keygenapi.EntitlementPage
}

// Open implements [online.Issuer].
func (i *Issuer) Open(key string, record []byte) (*online.Answer, error) {
	f, err := i.read(key, record)
	if err != nil {
		return nil, err
	}
	return i.toAnswer(f)
}

func (i *Issuer) read(key string, record []byte) (f verified, err error) {
	var e evidence
	if json.Unmarshal(record, &e) != nil || len(e.Validations) == 0 {
		return f, cache.ErrDamaged
	}
	for _, signed := range e.Validations {
		v, err := i.client.ReadValidation(key, signed)
		if err != nil {
			return f, err
		}
		f.validations = append(f.validations, v)
	}
	for n, signed := range e.Pages {
		lic := f.validations[0].License
		if lic == nil {
			return f, cache.ErrDamaged
		}
		page, err := i.client.ReadEntitlements(lic.ID, n+1, signed)
		if err != nil {
			return f, err
		}
		f.pages = append(f.pages, page)
	}
	return f, nil
}

// toAnswer is the one place where evidence, fresh or stored, becomes a verdict.
func (i *Issuer) toAnswer(f verified) (*online.Answer, error) {
	latest := f.validations[len(f.validations)-1]
	a := &online.Answer{At: latest.At}
	var e evidence
	var held []string
	for _, v := range f.validations {
		if err := i.checkValidation(v); err != nil {
			a.Refusal = err
		} else {
			held = append(held, v.Scope.Entitlements...)
		}
		if v.At.Before(a.At) {
			a.At = v.At
		}
		e.Validations = append(e.Validations, v.Signed)
	}
	for _, page := range f.pages {
		held = append(held, page.Codes...)
		if page.At.Before(a.At.Add(-time.Second)) { // its date is in whole seconds
			a.At = page.At
		}
		e.Pages = append(e.Pages, page.Signed)
	}
	if a.Refusal == nil {
		a.Partial = len(f.pages) == 0 && (i.config.Token == "" || i.severalProducts())
		if !a.Partial && (len(f.pages) == 0 || f.pages[len(f.pages)-1].More) {
			return nil, errors.New("the list of entitlements is not whole")
		}
		lic := *latest.License
		slices.Sort(held)
		lic.Entitlements = verify.NewEntitlements(held...)
		if latest.Scope.Fingerprint != "" {
			lic.MachineHash = new(sha256.Sum256([]byte(latest.Scope.Fingerprint)))
		}
		a.License = &lic
	}
	var err error
	a.Record, err = json.Marshal(e)
	return a, err
}

var errPolicy = fmt.Errorf("%w (its policy is not accepted here)", verify.ErrProduct)

// checkValidation adds our own checks of product, policy and machine to Keygen's verdict.
func (i *Issuer) checkValidation(v *keygenapi.Validation) error {
	switch lic := v.License; {
	case lic == nil:
	case !accepts(i.config.Products, lic.Product):
		return verify.ErrProduct
	case !accepts(i.config.Policies, lic.Keygen.Policy):
		return errPolicy
	case i.config.Fingerprint && v.Scope.Fingerprint == "" && (v.Valid || v.Code == "FINGERPRINT_SCOPE_REQUIRED"):
		return verify.ErrMachine
	}
	return v.Err()
}

func accepts(ids []string, id string) bool { return ids == nil || slices.Contains(ids, id) }
