# scripts/package runs this in a folder where it has gathered the files.
name: nicwarden
arch: ${GOARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The nicwarden project
homepage: https://github.com/nicwarden/nicwarden
description: |
  fault-managed NIC supervisor
  Notices a hung NIC, resets it, puts its settings back, and keeps a history.
umask: 0o022
contents:
  - {src: nicwarden, dst: /usr/bin/nicwarden, file_info: {mode: 0o755}}
  - {src: deploy/nicwarden.service, dst: /usr/lib/systemd/system/nicwarden.service}
  - {dst: /usr/share/nicwarden, type: dir, file_info: {mode: 0o755}}
  - {src: deploy/drive.conf, dst: /usr/share/nicwarden/drive.conf}
  - {src: deploy/config.toml, dst: /usr/share/nicwarden/config.toml}
  - {dst: /etc/nicwarden, type: dir, file_info: {mode: 0o755}}
  # The .deb's scripts keep this one. Every armed host has edited it, so as a
  # conffile it would stop each upgrade that changes a comment, to ask.
  - {src: deploy/config.toml, dst: /etc/nicwarden/config.toml, type: config|noreplace, packager: rpm}
  # It may hold the collector's password.
  - {src: deploy/nicwarden.env, dst: /etc/default/nicwarden, type: config|noreplace, file_info: {mode: 0o600}}
  - {src: nicwarden.8.gz, dst: /usr/share/man/man8/nicwarden.8.gz}
  - {src: bash, dst: /usr/share/bash-completion/completions/nicwarden}
  - {src: fish, dst: /usr/share/fish/vendor_completions.d/nicwarden.fish}
  - {src: zsh, dst: /usr/share/zsh/vendor-completions/_nicwarden, packager: deb}
  - {src: zsh, dst: /usr/share/zsh/site-functions/_nicwarden, packager: rpm}
  - {src: manual, dst: /usr/share/doc/nicwarden, type: tree}
scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
  postremove: deploy/package/postremove
