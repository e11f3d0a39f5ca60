// Package offline verifies Keygen's signed keys, license files and machine
// files with no call to Keygen. Start from [New].
package offline

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Config says which keys and files to accept.
type Config struct {
	PublicKeys []verify.PublicKey
	// Schemes are Keygen's names. None means all that suit PublicKeys.
	Schemes []string
	// Products are UUIDs in lower case. Nil accepts every product.
	Products []string
	Layout   Layout
	// Dir holds the files, or is "".
	Dir string
	// RequireFile refuses a signed key that has no file.
	RequireFile bool
	// Online, if set, is asked about every key that is not forged and has no
	// current file. A signed key then proves nothing by itself.
	Online issuer.Source
	// Policies, Environment and RequireMachine are the scopes that Online enforces.
	// A file that does not show them to be met leaves the verdict to Online.
	Policies       []string
	Environment    string
	RequireMachine bool
	Log            *zap.Logger
}

// Source implements [issuer.Source]. Close it when done.
type Source struct {
	config  Config
	schemes []verify.KeygenScheme
	memory  *issuer.Memory
	index   atomic.Pointer[index]
	stop    context.CancelFunc
}

var (
	errNoFile    = fmt.Errorf("%w: no license file here is for it; a machine file also needs X-License-Fingerprint", verify.ErrUnknown)
	errUnsigned  = fmt.Errorf("%w: only signed keys are accepted here", verify.ErrUnknown)
	errNoProduct = fmt.Errorf("%w, or its key names none; the operator must say how to read it", verify.ErrProduct)
)

// New reads the directory, if there is one, and follows it from then on.
func New(config Config, memory *issuer.Memory) (*Source, error) {
	schemes, err := Schemes(config.Schemes, config.PublicKeys)
	if err != nil {
		return nil, fmt.Errorf("scheme: %w", err)
	}
	s := &Source{config: config, schemes: schemes, memory: memory, stop: func() {}}
	if config.Dir == "" {
		s.index.Store(newIndex(nil))
		return s, nil
	}
	d := &dir{path: config.Dir, keys: config.PublicKeys, log: config.Log}
	if _, err := d.scan(); err != nil {
		return nil, fmt.Errorf("files: %w", err)
	}
	s.index.Store(newIndex(d.files))
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	go d.watch(ctx, s.index.Store)
	return s, nil
}

// Close stops following the directory. The files last seen still serve.
func (s *Source) Close() { s.stop() }

// Fit implements [issuer.Source]. Even a signed key is only a Maybe, since it
// may be that of another block's account.
func (s *Source) Fit(key string) issuer.Fit {
	switch {
	case s.config.Online != nil:
		return s.config.Online.Fit(key)
	case key == "" || len(key) > keygen.MaxKeySize:
		return issuer.Never
	}
	return issuer.Maybe
}

// Count implements [issuer.Counter].
func (*Source) Count(lic *verify.License) (issuer.Count, bool) {
	k := lic.Keygen
	if k == nil {
		return issuer.Count{}, false
	}
	return issuer.Count{Uses: k.Uses, At: k.At, Cap: k.MaxUses, CapName: "Keygen's maxUses"}, true
}

// Knows implements [issuer.Source].
func (s *Source) Knows(ctx context.Context, q *issuer.Query) bool {
	r := s.check(q)
	return r.terms.License != nil || r.err == nil && s.config.Online.Knows(ctx, q)
}

// Resolve implements [issuer.Source].
func (s *Source) Resolve(ctx context.Context, q *issuer.Query) (*verify.License, error) {
	r := s.check(q)
	err := r.err
	switch {
	case err != nil:
	case r.document != nil && q.Site != nil:
		return s.resolveSite(ctx, q, r)
	case r.document != nil:
		err = r.document.Check(q.Now)
		expired := errors.Is(err, verify.ErrExpired) || err == nil && r.terms.License.Expired(q.Now)
		machineUnproven := err == nil && q.CheckMachine && r.terms.License.MachineHash == nil
		if s.config.Online != nil && (expired || machineUnproven) {
			return s.config.Online.Resolve(ctx, q)
		}
	case r.terms.License != nil:
		err = r.terms.Check(q.Now)
	default:
		return s.config.Online.Resolve(ctx, q)
	}
	if err != nil {
		return nil, err
	}
	q.Slot = &r.slot
	return r.terms.License, nil
}

// KeyHashes implements [issuer.Speller].
func (*Source) KeyHashes(q *issuer.Query) []cache.Digest { return []cache.Digest{KeyHash(q.Key)} }

// KeyHash returns the hash that all spellings of one of Keygen's keys share. That
// of a signed key leaves out the signature, which its holder can rewrite.
func KeyHash(key string) cache.Digest {
	if verify.IsKeygenKey(key) {
		key = "signed key\n" + key[:strings.LastIndexByte(key, '.')]
	}
	return cache.Sum(key)
}

// A result is all that does not depend on the time. With neither a license nor
// an error, it leaves the verdict to Keygen.
type result struct {
	slot     record.Slot
	terms    Terms
	document *keygen.Document
	err      error
	// genuine is set if the account signed the key or a file for it.
	genuine bool
}

func (r *result) Size() int64 { return 360 + issuer.LicenseSize(r.terms.License) }

var undecided = &result{}

func (s *Source) check(q *issuer.Query) *result {
	if q.Site != nil && q.Site.File != nil {
		return s.checkSiteFile(q)
	}
	if s.config.Online != nil && s.config.Dir == "" && !verify.IsKeygenKey(q.Key) {
		return undecided
	}
	files := s.index.Load()
	id, fingerprint := q.Digest.In(files.scope), ""
	if files.hasMachines && q.Fingerprint != "" {
		id, fingerprint = cache.Sum(q.Fingerprint).In(id), q.Fingerprint
	}
	if r := issuer.Cached[*result](s.memory, id); r != nil {
		return r
	}
	r := s.evaluate(files, q.Key, fingerprint)
	// A customer can make up fingerprints, and must not push others out by it.
	if r.genuine && (fingerprint == "" || r.document != nil && r.document.Machine != "") {
		s.memory.Positive.Set(id, r, 0)
	} else {
		s.memory.Negative.Set(id, r, time.Minute)
	}
	return r
}

func (s *Source) evaluate(files *index, key, fingerprint string) *result {
	texts := []string{key}
	signed, fault := verify.ParseKeygenKey(key)
	if fault == nil {
		_, fault = signed.Verify(s.schemes, s.config.PublicKeys...)
	}
	if fault == nil {
		texts = spellings(key, signed) // or another spelling would escape a file that suspends it
	}
	document, err := files.find(texts, fingerprint)
	switch {
	case document != nil && s.config.Online != nil && !document.Suspended && !s.inScope(document):
		return &result{genuine: true}
	case document != nil:
		return s.checkProduct(&result{terms: Terms{License: document.License}, document: document, genuine: true})
	case err != nil:
		return &result{err: err}
	case s.config.Online != nil:
		// Only Keygen can check a kind of signature that no public key here is for.
		if fault == nil || !verify.IsKeygenKey(key) || signed != nil && len(s.config.Schemes) == 0 && lacksKeyFor(signed, s.config.PublicKeys) {
			return &result{genuine: fault == nil}
		}
		return &result{err: fault}
	case s.config.RequireFile, s.config.Dir != "" && !verify.IsKeygenKey(key):
		return &result{err: errNoFile}
	case !verify.IsKeygenKey(key):
		return &result{err: errUnsigned}
	case fault != nil:
		return &result{err: fault}
	}
	terms, err := s.config.Layout.Read(signed)
	if err != nil {
		return &result{err: err}
	}
	return s.checkProduct(&result{terms: terms, genuine: true})
}

func (s *Source) inScope(d *keygen.Document) bool {
	return (s.config.Policies == nil || slices.Contains(s.config.Policies, d.License.Keygen.Policy)) &&
		inEnvironment(d, s.config.Environment) && (!s.config.RequireMachine || d.License.MachineHash != nil)
}

// checkProduct returns r if its product is accepted.
func (s *Source) checkProduct(r *result) *result {
	switch product := r.terms.License.Product; {
	case s.config.Products == nil || slices.Contains(s.config.Products, product):
		return r
	case product == "":
		return &result{err: errNoProduct}
	}
	return &result{err: verify.ErrProduct}
}

// inEnvironment reports whether the file shows its license to be in the
// environment with that code or id, or for "" to be outside all of them.
func inEnvironment(d *keygen.Document, name string) bool {
	return strings.EqualFold(name, d.Environment) || name != "" && name == d.EnvironmentCode
}
