package keyring

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const probeTries = 3

// Probe lists the provider's models with a key. What the provider said is in
// the Info; the error is ErrUnknownKey or ErrRevoked.
func (r *Ring) Probe(ctx context.Context, id string) (Info, error) {
	k, err := r.findActive(id)
	if err != nil {
		return Info{}, err
	}
	return r.probe(ctx, k), nil
}

func (r *Ring) probeLoop(ctx context.Context, k *key) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(r.config.ProbeEvery):
			r.probe(ctx, k)
		}
	}
}

func (r *Ring) probe(ctx context.Context, k *key) Info {
	r.mu.Lock()
	k.probes++
	r.mu.Unlock()

	models, err := r.listModels(ctx, k)
	for try := 2; try <= probeTries && errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil; try++ {
		if models, err = r.listModels(ctx, k); err != nil {
			err = fmt.Errorf("after %d tries: %w", try, err)
		}
	}

	r.mu.Lock()
	k.probes--
	conclusive := k.info.State != Revoked && !errors.Is(err, context.Canceled)
	if conclusive {
		k.info.ProbedAt = time.Now().UTC()
		switch {
		case errors.Is(err, ErrKeyRefused):
			k.info.State, k.info.Error = Invalid, err.Error()
		case err != nil:
			k.info.Error = err.Error()
		default:
			if k.info.State == Invalid {
				k.promote()
			}
			k.info.State, k.info.Error = Valid, ""
			k.info.Models = models
		}
	}
	info := k.snapshot()
	r.mu.Unlock()

	if conclusive {
		detail := fmt.Sprintf("%s, %d models", info.State, len(models))
		if err != nil {
			detail = info.State + ": " + info.Error
		}
		r.emit(k, audit.KeyProbed, detail)
	}
	return info
}

func (r *Ring) listModels(ctx context.Context, k *key) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, r.config.ProbeTimeout)
	defer cancel()
	p := k.info.Provider
	target := strings.TrimSuffix(p.ModelsPath()+"?"+p.ModelsQuery(), "?")
	resp, err := r.send(ctx, k, "", &llm.Call{Provider: p, Method: http.MethodGet, Target: target, Free: true})
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the provider answered the model list with status %d", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, llm.MaxModelList+1))
	if err != nil {
		return nil, fmt.Errorf("reading the model list: %w", err)
	}
	if len(body) > llm.MaxModelList {
		return nil, errors.New("the model list is larger than 8 MiB")
	}
	return p.ParseModels(body), nil
}
