#!/bin/sh
# Makes the broker's certificate and a password for each client, in FOLDER/broker and FOLDER/USER.
# Run again, it adds only what is missing.
set -eu
cd "${1:?usage: make-secrets.sh FOLDER}"
umask 077
mkdir -p broker

certify() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 3650 "$@"
}
if [ ! -e broker/logins ]; then
    certify -subj /CN=regfleet-ca -addext keyUsage=keyCertSign -keyout broker/ca.key -out broker/ca.crt
    certify -subj /CN=broker -CA broker/ca.crt -CAkey broker/ca.key \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:mosquitto,DNS:localhost \
        -keyout broker/broker.key -out broker/broker.crt
    # With its key gone, the authority can sign for nobody else.
    rm broker/ca.key
fi

for user in daemon market operator sim-1; do
    mkdir -p $user
    cp broker/ca.crt $user/
    [ -s $user/password ] || openssl rand -hex 24 > $user/password
    echo "$user:$(cat $user/password)"
done > broker/logins.part
# Last, so that an interrupted run starts again.
mv broker/logins.part broker/logins
