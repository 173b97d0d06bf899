import os, ast
class K:
    slack=1.0; eta=0.4; etapow=0.5; ts=(1.0,1.5,2.0); sweeps=2; relaxall=False; keep=0.2; blocked=0.3; over=1.0; nash=0.0; margin=0.05; fold=True; tol=1e-7; surrogate=True; hold=3; extrap=True; cap=1.0; debug=False; etamin=0.01; r0=1.0; mfslack=False; jams=2; scentral=False; fac=1.0; probe=1e-2; pdas=5; sblocked=0.0; ls=4; cm=1e-3; sig=0.9; learn=True
for kv in os.environ.get("KN","").split():
    k,v=kv.split("="); assert hasattr(K,k),k; setattr(K,k,ast.literal_eval(v))
