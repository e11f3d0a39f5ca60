package vac

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/adapter"
	"github.com/tollgate-gateway/tollgate/internal/capability"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/source"
)

const (
	correlationHeader = "X-Correlation-Id"
	receiptHeader     = "X-Vac-Receipt"
	delegationHeader  = "X-Vac-Delegation"

	// maxOperations bounds the runs of Datalog that one decision takes.
	maxOperations = 6
)

// overrides are headers that make some servers take a request for another method.
var overrides = []string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

// An operation is one way in which the upstream might understand a request.
type operation struct{ method, path string }

// Authorize implements [source.Warden].
func (s *Source) Authorize(q *source.Query, call source.Call) (source.Grant, error) {
	v := s.check(q.Key, q.Digest)
	if v.err != nil {
		return nil, v.err
	}
	g := &grant{source: s, bearer: v, policy: s.policy, call: call, admitted: q.Now, reviewed: q.Now}
	if call.Own {
		g.policy = s.open
	}
	for _, step := range [...]func() error{g.readChain, g.readCorrelation, g.readOperations, g.readReceipts, g.readBody} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	if err := g.decide(g.receipts, q.Now); err != nil {
		return nil, g.explain(err)
	}
	return g, nil
}

func violation(detail string) error {
	return denial.New(denial.PolicyViolation, "Policy violation: "+detail)
}

func (g *grant) state(name string, terms ...capability.Term) {
	g.facts = append(g.facts, capability.Fact{Name: name, Terms: terms})
}

func (g *grant) readCorrelation() error {
	values := g.call.Request.Header[correlationHeader]
	switch {
	case len(values) > 1:
		return denial.New(denial.BadRequest, "the request has more than one X-Correlation-ID; send only one")
	case len(values) == 1 && uuid.Validate(values[0]) == nil:
		g.correlation = values[0]
	case g.source.config.ReplayTTL > 0 && !g.call.Own:
		return denial.New(denial.BadRequest, "this service refuses repeated requests, so each needs a UUID in X-Correlation-ID")
	default:
		g.correlation = uuid.NewString()
	}
	g.state("correlation_id", capability.String(g.correlation))
	return nil
}

func (g *grant) readOperations() error {
	r := g.call.Request
	methods, paths := []string{r.Method}, g.call.Readings
	for _, name := range overrides {
		for _, value := range r.Header[name] {
			methods = append(methods, strings.ToUpper(strings.TrimSpace(value)))
		}
	}
	if g.sentPath = r.URL.EscapedPath(); paths == nil {
		paths = []string{r.URL.Path}
	}
	for _, method := range methods {
		for _, p := range paths {
			for _, op := range [...]operation{{method, p}, {method, mergeSlashes(p)}} {
				if !slices.Contains(g.operations, op) {
					g.operations = append(g.operations, op)
				}
			}
		}
		if len(g.operations) > maxOperations {
			return denial.New(denial.BadRequest, "servers could read this request in too many ways; send a plain path, and no method override")
		}
	}
	return nil
}

func mergeSlashes(p string) string {
	if !strings.Contains(p, "//") {
		return p
	}
	clean := path.Clean(p)
	if clean != "/" && strings.HasSuffix(p, "/") {
		clean += "/"
	}
	return clean
}

// readBody runs the token's adapter. Without one, the body is left to stream.
func (g *grant) readBody() error {
	hash, r := g.bearer.token.AdapterHash, g.call.Request
	if hash == "" {
		return nil
	}
	body, err := bufferBody(r)
	if err != nil {
		return err
	}
	facts, err := g.source.config.Adapters.Run(r.Context(), hash, body)
	switch {
	case errors.Is(err, adapter.ErrBusy):
		return denial.Unavailable("the request's body cannot be checked at the moment", err)
	case errors.Is(err, adapter.ErrUnknown):
		return failure("the adapter that the token names is not loaded here; ask the vendor to install it", err)
	case err != nil:
		return failure("the token's adapter could not read the request's body; check its format", err)
	}
	for _, f := range facts {
		terms := make([]capability.Term, len(f.Args))
		for i, arg := range f.Args {
			if terms[i] = capability.String(arg.Text); arg.IsInt {
				terms[i] = capability.Integer(arg.Int)
			}
		}
		if capability.Reserved(f.Name) {
			return failure("the token's adapter states a reserved fact; ask the vendor to correct it", nil)
		}
		g.state(f.Name, terms...)
	}
	return nil
}

// failure is for when no answer could be had, and waiting does not help.
func failure(message string, cause error) error {
	d := denial.New(denial.ValidationError, message)
	d.Cause = cause
	return d
}

func bufferBody(r *http.Request) (body []byte, err error) {
	for _, coding := range r.Header["Content-Encoding"] {
		if !strings.EqualFold(coding, "identity") { // the adapter and the upstream would see different bodies
			return nil, denial.New(denial.BadRequest, "this token has the request's body checked; send it without Content-Encoding")
		}
	}
	if r.Body != nil && r.ContentLength <= adapter.MaxBody {
		body, err = io.ReadAll(io.LimitReader(r.Body, adapter.MaxBody+1))
	}
	switch {
	case err != nil:
		return nil, denial.New(denial.BadRequest, "the request's body could not be read to its end")
	case max(r.ContentLength, int64(len(body))) > adapter.MaxBody:
		return nil, denial.New(denial.BadRequest, fmt.Sprintf("this token has the request's body checked, which may then have at most %d bytes", adapter.MaxBody))
	case len(body) > 0:
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	return body, nil
}

// decide runs the Datalog once for each operation, and all must be allowed.
func (g *grant) decide(receipts []*receipt, now time.Time) error {
	facts := make([]capability.Fact, 1, 2+len(g.facts)+len(receipts))
	facts = append(append(facts, g.facts...), capability.Fact{Name: "time", Terms: []capability.Term{capability.Date(now)}})
	for _, r := range receipts {
		facts = append(facts, r.fact)
	}
	for _, op := range g.operations {
		facts[0] = capability.Fact{Name: "operation", Terms: []capability.Term{capability.String(op.method), capability.String(op.path)}}
		if err := g.bearer.token.Authorize(g.policy, facts); err != nil {
			return err
		}
	}
	return nil
}

// explain words a refusal for VAC's Python client, which takes "prior_event"
// for a missing receipt and "expired" for one that is too old.
func (g *grant) explain(err error) error {
	v, ok := errors.AsType[*capability.Violation](err)
	switch {
	case !ok:
		return err
	case !v.NeedsReceipt:
		return violation(v.Text)
	case g.spent:
		return violation("the receipt for a prior_event that this request needs has been used; repeat the prior step")
	case g.stale:
		return denial.New(denial.ReceiptExpired, "Receipt expired: repeat the request that earned it, and send the new one")
	}
	return violation(fmt.Sprintf("%s; a prior_event may be missing, so send the receipt of the prior step among the last %d in X-VAC-Receipt", v.Text, maxReceipts))
}

// list returns the items of a header that is repeated, or joined by commas, or both.
// It stops at the last most of them, and gives the last first.
func list(lines []string, most int) (items []string) {
	for _, line := range slices.Backward(lines) {
		for line != "" && len(items) < most {
			i := strings.LastIndexByte(line, ',')
			if item := strings.TrimSpace(line[i+1:]); item != "" {
				items = append(items, item)
			}
			line = line[:max(i, 0)]
		}
	}
	return items
}
