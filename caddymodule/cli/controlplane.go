package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

type controlPlaneFlags struct {
	dir, listen, certificate, key string
	newTokens, unauthenticated    bool
}

func controlPlaneCommand() *cobra.Command {
	var f controlPlaneFlags
	cmd := &cobra.Command{
		Use:   "control-plane [--data-dir <dir>] [--listen <addr>]",
		Short: "Runs the service that revokes licenses on many gateways, and can stop them",
		Long: `Serves the control plane. It prints its URL and public key, and on its first run an
admin token and a gateway token, of which it keeps only hashes. To choose the
tokens, set TOLLGATE_CONTROL_ADMIN_TOKEN and TOLLGATE_CONTROL_GATEWAY_TOKEN.`,
		Example: `  tollgate license control-plane --data-dir control --listen :8081 --tls-cert cert.pem --tls-key key.pem`,
		Args:    cmdline.MaxArgs(0),
		RunE:    cmdline.NonEmpty(f.run, "data-dir", "listen", "tls-cert", "tls-key"),
	}
	cmd.Flags().StringVar(&f.dir, "data-dir", "", "the `directory` for its key and state; default license-control-plane in Caddy's data directory")
	cmd.Flags().StringVar(&f.listen, "listen", "127.0.0.1:8081", "the `address` to listen on")
	cmd.Flags().StringVar(&f.certificate, "tls-cert", "", "a PEM certificate `file`, to serve HTTPS")
	cmd.Flags().StringVar(&f.key, "tls-key", "", "the certificate's key `file`")
	cmd.Flags().BoolVar(&f.newTokens, "new-tokens", false, "replace the tokens that were made earlier")
	cmd.Flags().BoolVar(&f.unauthenticated, "unauthenticated-heartbeats", false,
		"answer heartbeats that have no token, as VAC's own sidecar sends them; anyone who can connect can then read the revoked ids")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func (f *controlPlaneFlags) run(cmd *cobra.Command, _ []string) error {
	listener, base, err := f.listener()
	if err != nil {
		return err
	}
	defer listener.Close()
	dir := cmp.Or(f.dir, defaultDataDir("control-plane"))
	db, err := bolt.Open(dir)
	if err != nil {
		return err
	}
	defer db.Close()
	record := &audit.Recorder{Dir: dir, Failed: func(err error) { cmdline.Note(cmd, "Warning: the audit log cannot be written: %v.", err) }}
	record.Record() // shows a damaged log now
	defer record.Close()
	config := control.ServerConfig{Store: db, Record: func(action, id, origin string) {
		record.Record(audit.Entry{Kind: action, License: id, Origin: origin})
		cmdline.Note(cmd, "%s %s from %s", action, id, origin)
	}}
	config.UnauthenticatedHeartbeats = f.unauthenticated
	if f.unauthenticated {
		cmdline.Note(cmd, "Warning: heartbeats need no token, so anyone who can connect can read the revoked ids.")
	}
	config.Key, err = keysat.CreateIssuer(dir)
	if errors.Is(err, fs.ErrExist) {
		config.Key, err = keyfile.Issuer(filepath.Join(dir, keysat.PrivateKeyFile))
	}
	if err != nil {
		return err
	}
	show := func(name, value string) error {
		_, err := fmt.Fprintln(cmd.OutOrStdout(), name, value)
		return err
	}
	var given [2]string
	for i, name := range []string{"TOLLGATE_CONTROL_ADMIN_TOKEN", "TOLLGATE_CONTROL_GATEWAY_TOKEN"} {
		text, set := os.LookupEnv(name)
		given[i] = textenc.Trim(text)
		if set && given[i] == "" {
			return fmt.Errorf("%s is empty; give it a value, or unset it", name)
		}
	}
	config.Tokens, err = control.LoadTokens(db, given[0], given[1], f.newTokens, func(role, token string) error {
		cmdline.Note(cmd, "The %s token is shown only this once.", role)
		return show(role+"_token", token)
	})
	if err != nil {
		return err
	}
	handler, err := control.NewServer(config)
	if err != nil {
		return err
	}
	if err := errors.Join(show("public_key", fmt.Sprintf("%x", config.Key.Public())), show("url", base)); err != nil {
		return err
	}
	return serveUntilStopped(listener, handler)
}

func (f *controlPlaneFlags) listener() (l net.Listener, base string, err error) {
	if l, err = net.Listen("tcp", f.listen); err != nil {
		return nil, "", fmt.Errorf("%w; choose another --listen", err)
	}
	if f.certificate == "" {
		return l, "http://" + l.Addr().String(), nil
	}
	pair, err := tls.LoadX509KeyPair(f.certificate, f.key)
	if err != nil {
		return nil, "", errors.Join(fmt.Errorf("--tls-cert and --tls-key: %w", err), l.Close())
	}
	return tls.NewListener(l, &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}), "https://" + l.Addr().String(), nil
}

func serveUntilStopped(l net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
	}
	stopped, cancel := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer cancel()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-stopped.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
