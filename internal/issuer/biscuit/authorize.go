package biscuit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/adapter"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
	"github.com/tollgate-gateway/tollgate/verify"
)

// violation returns a denial with the prefix that VAC clients expect.
func violation(text string) error {
	return denial.New(denial.PolicyViolation, "Policy violation: "+text)
}

func fact(name string, terms ...capability.Term) capability.Fact {
	return capability.Fact{Name: name, Terms: terms}
}

// Authorize implements [issuer.RequestAuthorizer].
func (s *Source) Authorize(q *issuer.Query, call issuer.AuthRequest) (issuer.Grant, error) {
	v, r := s.check(q.Key, q.Digest), call.Request
	if v.err != nil {
		return nil, v.err
	}
	g := &grant{source: s, host: call.Host, token: v.token, policy: s.config.Policy, tokens: call.Tokens, method: strings.ToUpper(r.Method), paths: call.PathVariants}
	if g.paths == nil {
		g.paths = []string{r.URL.Path}
	}
	var hasWorkflow bool
	g.workflow, hasWorkflow = workflowID(r.Header.Get("X-Correlation-Id"))
	var err error
	if g.chain, err = s.chain(call.Host, v, list(call.Tokens.Header["X-Vac-Delegation"])); err != nil {
		return nil, err
	}
	g.facts = append(slices.Clone(g.chain), fact("correlation_id", capability.String(g.workflow)))
	if call.Internal {
		g.policy = nil
		return nil, g.toDenial(g.allows(nil, q.Now))
	}
	if s.config.ReplayTTL > 0 {
		if !hasWorkflow {
			return nil, violation("send a UUID in X-Correlation-ID, by which this gateway tells a request from its replay")
		}
		g.locks = append(g.locks, lock{cache.Sum(issuer.Scope("replay", v.token.ID, strings.ToLower(g.workflow), g.operation())),
			s.config.ReplayTTL, "this workflow has already made this request; start another with a new X-Correlation-ID"})
	}
	receipts, err := g.readReceipts(r.Context(), q.Now)
	if err == nil && v.token.AdapterHash != "" {
		err = g.adapt(r)
	}
	if err != nil {
		return nil, err
	}
	if err := g.allows(receipts, q.Now); err != nil {
		return nil, g.toDenial(err)
	}
	g.useReceipts(receipts, q.Now)
	return g, nil
}

// workflowID returns the UUID that the header spells, with hyphens, or else a
// random one. The usual spelling keeps its case, on which a token's check may rely.
func workflowID(header string) (id string, given bool) {
	switch {
	case uuid.Validate(header) != nil:
		return uuid.NewString(), false
	case len(header) == len(uuid.Nil.String()):
		return header, true
	}
	return uuid.MustParse(header).String(), true
}

// list reads a header that is sent as several lines, or as one with commas.
func list(lines []string) (items []string) {
	for _, line := range lines {
		items = append(items, strings.FieldsFunc(line, func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })...)
	}
	return items
}

// chain returns the delegation_chain facts. Each token must be the one before
// it with blocks added, which is what proves descent.
func (s *Source) chain(host issuer.Host, bearer *verified, texts []string) (facts []capability.Fact, err error) {
	if len(texts) > capability.MaxDepth+1 {
		return nil, violation(fmt.Sprintf("the delegation depth is more than %d", capability.MaxDepth))
	}
	var before []string
	for i, text := range texts {
		link := s.check(text, cache.Sum(text))
		switch {
		case link.err != nil:
			return nil, violation(fmt.Sprintf("token %d of X-VAC-Delegation is not genuine", i+1))
		case slices.ContainsFunc(link.textIDs, host.IsRevoked):
			return nil, verify.ErrRevoked
		case len(link.token.BlockIDs) <= len(before) || !slices.Equal(link.token.BlockIDs[:len(before)], before):
			return nil, violation(fmt.Sprintf("token %d of X-VAC-Delegation does not derive from the one before it", i+1))
		case link.token.DeclaresDepth && link.token.DeclaredDepth > link.token.Depth:
			return nil, violation(fmt.Sprintf("token %d of X-VAC-Delegation declares a depth that it does not have", i+1))
		}
		before = link.token.BlockIDs
		facts = append(facts, fact("delegation_chain", capability.String(link.textIDs[0])))
	}
	switch {
	case facts == nil:
		facts = append(facts, fact("delegation_chain", capability.String(bearer.textIDs[0])))
	case !slices.Equal(before, bearer.token.BlockIDs):
		return nil, violation("the last token of X-VAC-Delegation must be the bearer token")
	}
	return facts, nil
}

// bodies bounds what is read for adapters, which happens before any limit of a license applies.
var bodies = intake.BodyLimit{Size: 128 << 20}

// adapt adds the facts that the token's adapter finds in the body.
func (g *grant) adapt(r *http.Request) error {
	var body []byte
	if r.Body != nil {
		var err error
		if body, err = io.ReadAll(io.LimitReader(bodies.Body(r), adapter.MaxBody+1)); err != nil || len(body) > adapter.MaxBody {
			r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body)) // mode observe forwards it all the same
			if errors.Is(err, intake.ErrFull) {
				return denial.Unavailable("the token's adapter cannot take a large body at the moment", err)
			}
			return denial.New(denial.BadRequest, fmt.Sprintf("the token's adapter needs the whole body, of at most %d bytes", adapter.MaxBody))
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return denial.New(denial.BadRequest, "the token's adapter reads the body as it is sent; send it with no Content-Encoding")
	}
	found, err := g.source.config.Adapters.Run(r.Context(), g.token.AdapterHash, body)
	switch {
	case errors.Is(err, adapter.ErrUnknown):
		return denial.Unavailable("the adapter that the token pins is not loaded on this gateway", err)
	case errors.Is(err, adapter.ErrBusy):
		return denial.Unavailable("the token's adapter cannot run at the moment", err)
	case err != nil:
		d := denial.New(denial.PolicyViolation, "Policy violation: the token's adapter could not read this request's body")
		d.Cause = err
		return d
	}
	g.facts = append(g.facts, found...)
	return nil
}

// maxPaths bounds how often one request runs its token.
const maxPaths = 8

// allows runs the token and the policy under every variant of the path.
func (g *grant) allows(receipts []receipt, now time.Time) error {
	if len(g.paths) > maxPaths {
		return denial.New(denial.BadRequest, "servers disagree on what this path means; send it without layers of encoding")
	}
	facts := append(make([]capability.Fact, 1, len(g.facts)+len(receipts)+2), g.facts...)
	facts = append(facts, fact("time", capability.Date(now)))
	for _, r := range receipts {
		facts = append(facts, r.event)
	}
	for _, path := range g.paths {
		facts[0] = fact("operation", capability.String(g.method), capability.String(path))
		if err := g.token.Authorize(&g.steps, g.policy, facts); err != nil {
			return err
		}
	}
	return nil
}

// toDenial words an error of the evaluator.
func (g *grant) toDenial(err error) error {
	v, ok := errors.AsType[*capability.Violation](err)
	if !ok {
		return err
	}
	limit := ""
	if v.NeedsReceipt && g.unreadReceipts {
		limit = fmt.Sprintf("; only the last %d receipts of a request are read, so send fewer", maxReceipts)
	}
	if v.NeedsReceipt && g.staleReceipts {
		return denial.New(denial.ReceiptExpired, "Receipt expired; repeat the earlier request to get a new one"+limit)
	}
	return violation(v.Text + limit)
}
